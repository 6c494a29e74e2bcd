#!/bin/bash
# Builds the image named by $1 from Debian's packages: a stand-in for python:slim on machines
# that can pull no image. Needs root and debootstrap.
set -euo pipefail
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates \
    bookworm "$root" "$mirror" >/dev/null
rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/usr/share/{doc,man,locale}
# Packages may come through a proxy that only this machine's certificates vouch for.
certificates=/etc/ssl/certs/ca-certificates.crt
cp "$certificates" "$root$certificates"
tar -C "$root" -c . | docker import \
    --change 'ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' \
    --change "ENV PIP_CERT=$certificates SSL_CERT_FILE=$certificates" - "$1"
