"""Debian's BIRD 2, running in a node of a lab."""

from eldp.lab import wait_for


class Bird:
    def __init__(self, node, configuration):
        self.node = node
        self.log = node.folder / "bird.log"
        self._file, self._socket = node.folder / "bird.conf", node.folder / "bird.ctl"
        self._write(configuration)
        self.process = node.spawn("/usr/sbin/bird", "-f", "-c", self._file, "-s", self._socket)
        wait_for(self._socket.exists, "BIRD's socket")

    def configure(self, configuration):
        self._write(configuration)
        assert "Reconfigur" in self.run("configure")

    def run(self, command):
        return self.node.run("/usr/sbin/birdc", "-s", self._socket, command).stdout

    def _write(self, configuration):
        self._file.write_text(f'log "{self.log}" all;\nprotocol device {{}}\n{configuration}')
