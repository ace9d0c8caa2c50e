"""`python -m eldp.liveness`, which only the daemon runs."""

from eldp.liveness.process import main

main()
