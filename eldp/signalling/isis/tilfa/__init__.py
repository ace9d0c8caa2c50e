"""Fast reroute by TI-LFA (RFC 9855). Each module builds on the one before.

network      the graph of one level and IP version
detours      the paths after one failure, as segment lists
stacks       a segment list's labels, with its ELI/EL pairs
backups      the routes of a routing table, each with its backup or the reason for none
protection   when those are worked out and announced, and for how long a detour stays in use
"""
