#!/bin/bash
# Puts Triton's perf_analyzer into the folder $1, with the Python $2. The program needs glibc 2.38,
# so on an older Debian it gets the libraries of Debian 13 beside it. Nothing is installed.
set -euo pipefail
mkdir -p "$1/lists/partial" && cd "$1"
"$2" -m pip install --quiet --disable-pip-version-check --upgrade --target . --no-deps \
    --platform "manylinux_2_38_$(uname -m)" perf-analyzer==2.60.0
program=$PWD/perf_analyzer/bin/perf_analyzer
chmod +x "$program"
if ! "$program" --version >/dev/null 2>&1; then
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >sources.list
    apt=(apt-get -qq -o "Dir::Etc::sourcelist=$PWD/sources.list" -o Dir::Etc::sourceparts=-
        -o "Dir::State::lists=$PWD/lists" -o "Dir::Cache=$PWD" -o APT::Sandbox::User=root)
    "${apt[@]}" update
    "${apt[@]}" download libc6 libstdc++6
    for package in *.deb; do dpkg-deb --extract "$package" newer; done
    libraries=$PWD/newer/usr/lib/$(uname -m)-linux-gnu
    program="$(echo "$libraries"/ld-linux*) --library-path $libraries $program"
fi
mkdir -p path
printf '#!/bin/sh\nexec %s "$@"\n' "$program" >path/perf_analyzer
chmod +x path/perf_analyzer
