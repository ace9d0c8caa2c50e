#!/bin/sh
# Runs eldp from its private folder, where its Python dependencies are too. The path is in the
# environment so that the daemons of a lab find it as well.
PYTHONPATH=$(dirname "$(dirname "$(readlink -f "$0")")")/lib/eldp
export PYTHONPATH PYTHONSAFEPATH=1
exec /usr/bin/python3 -m eldp "$@"
