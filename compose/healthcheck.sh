#!/bin/bash
# Succeeds if the node answers 200 on the given route. Starting Python for this, every few
# seconds in dozens of containers, would take a whole core.
set -e
exec 3<>/dev/tcp/127.0.0.1/8000
printf 'GET %s HTTP/1.0\r\n\r\n' "$1" >&3
read -r _ status _ <&3
[ "$status" = 200 ]
