#!/bin/bash
set -euo pipefail
shopt -s nullglob
umask 022

usage() {
    cat <<'END'
Usage: sudo ./install.sh [OPTIONS]

Installs or upgrades the margintune service. Configuration and data are kept.

  --wheels FOLDER  margintune's wheel and those it needs (default: wheels/ beside this script)
  --extras LIST    optional parts, such as web,sparkplug (default: as last time, at first web)
  --online         fetch the wheels that the folder lacks with pip
  --uninstall      remove the program and the unit
  --purge          remove them, and the configuration, the data and the user too
  --root FOLDER    work under FOLDER in place of /, and start or stop nothing
END
}

fail() {
    echo "Error: $1" >&2
    exit "${2:-1}"
}

here=$(dirname "$(realpath "$0")")
wheels=$here/wheels
python=${PYTHON:-python3}
index=(--no-index)
action=install_or_upgrade
root=

while (($#)); do
    case $1 in
    --wheels | --root) [[ -d ${2-} ]] || fail "$1 needs a folder that exists" 2 ;;&
    --wheels) wheels=$(realpath "$2") && shift ;;
    --root) root=$(realpath "$2") && root=${root%/} && shift ;;
    --extras)
        [[ ${2-?} =~ ^([a-z]+(,[a-z]+)*)?$ ]] || fail "--extras needs names with commas between" 2
        extras=$2 && shift
        ;;
    --online) index=() ;;
    --uninstall) action=uninstall ;;
    --purge) action=purge ;;
    -h | --help) usage && exit ;;
    *) usage >&2 && fail "unknown option $1" 2 ;;
    esac
    shift
done

program=$root/opt/margintune
settings=$root/etc/margintune
data=$root/var/lib/margintune
unit=$root/etc/systemd/system/margintune.service
account=$root/etc/sysusers.d/margintune.conf
command=$root/usr/local/bin/margintune

systemd_is_running() { [[ -z $root && -d /run/systemd/system ]]; }

# Sets `wheel` to the highest version in the folder. margintune itself never comes from an index.
choose_wheel() {
    local machine advice="see --wheels"
    machine=$(uname -m)
    # uname tells of the kernel, and a Pi 4 or 5 runs a 64-bit one under the 32-bit system too.
    if "$python" -c 'import sys; sys.exit(sys.maxsize > 2**32)'; then
        machine=${machine/aarch64/armv7l} && machine=${machine/x86_64/i686}
        advice="this Python is 32-bit, and the published wheels need a 64-bit system"
    fi
    local found=("$wheels"/margintune-*_"$machine".whl)
    ((${#found[@]})) || fail "$wheels holds no margintune wheel for $machine; $advice" 2
    wheel=$(printf '%s\n' "${found[@]}" | sort --version-sort | tail -n 1)
}

# Each release has its own environment, so a failed upgrade leaves the running one whole.
build_release() {
    local pip=(-m pip) bundled=("$wheels"/pip-*.whl)
    if ((${#bundled[@]})); then
        "$python" -m venv --without-pip "$release"
        pip=("${bundled[-1]}/pip")
    else
        "$python" -m venv "$release" || fail "install python3-venv, or put pip's wheel in $wheels"
    fi
    "$release/bin/python" "${pip[@]}" install --quiet --disable-pip-version-check --no-cache-dir \
        --only-binary :all: "${index[@]}" --find-links "$wheels" "$wheel${extras:+[$extras]}" ||
        fail "pip failed, and nothing was changed. If the folder lacks a wheel, try --online"
    "$release/bin/margintune" run --help >/dev/null ||
        fail "the new version does not start, and nothing was changed"
    echo "$extras" >"$release/extras"
    chmod 755 "$release"
}

create_user_and_settings() {
    install -D -m 644 "$here/systemd/margintune.sysusers" "$account"
    systemd-sysusers ${root:+--root "$root"} "$account"
    [[ -e $settings/margintune.toml || -L $settings/margintune.toml ]] && return
    # Set-group-ID, so that the service can read a password file that root adds later.
    install -d -m 2750 "$settings"
    install -m 640 "$here/margintune.toml" "$settings"
    if ((EUID == 0)); then
        local group=margintune
        [[ -z $root ]] || group=$(awk -F: '$1 == "margintune" { print $3 }' "$root/etc/group")
        chgrp "$group" "$settings" "$settings/margintune.toml"
    fi
}

# An upgrade leaves a service that was disabled or stopped as it is.
activate() {
    local start=try-restart
    [[ -e $unit || -L $unit ]] || start=start
    # A masked unit is a link to /dev/null.
    [[ -L $unit ]] || install -D -m 644 "$here/systemd/margintune.service" "$unit"
    [[ $start == try-restart ]] || systemctl --quiet --root "$root/" enable margintune.service
    if systemd_is_running; then
        systemctl daemon-reload
        systemctl "$start" margintune.service ||
            fail "the service did not start; see: journalctl -u margintune"
    fi
}

install_or_upgrade() {
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "Python 3.11 or later is needed: Raspberry Pi OS 12 (bookworm) has it"
    choose_wheel
    extras=${extras-$(cat "$program/current/extras" 2>/dev/null || echo web)}
    mkdir -p "$program" "$(dirname "$command")"
    exec {lock}<"$program"
    flock --nonblock "$lock" || fail "another installation is running"

    release=$(mktemp -d "$program/release-XXXXXX")
    trap 'rm -rf "$release"' EXIT
    build_release
    create_user_and_settings
    trap - EXIT
    ln -sfn "$(basename "$release")" "$program/next"
    mv -T "$program/next" "$program/current"
    ln -sfn ../../../opt/margintune/current/bin/margintune "$command"
    activate
    for old in "$program"/release-*; do
        [[ $old == "$release" ]] || rm -rf "$old"
    done
    echo "Installed $("$command" --version). Its configuration is $settings/margintune.toml"
    if ! grep -qsw memory "$root/sys/fs/cgroup/cgroup.controllers"; then
        echo "The unit's memory cap needs cgroup_enable=memory in /boot/firmware/cmdline.txt"
    fi
}

remove_program() {
    if [[ -f $unit ]]; then
        if systemd_is_running; then systemctl stop margintune.service; fi
        systemctl --quiet --root "$root/" disable margintune.service
    fi
    rm -rf "$unit" "$account" "$command" "$program"
    if systemd_is_running; then systemctl daemon-reload; fi
}

uninstall() {
    remove_program
    echo "Removed margintune. $settings and $data are kept; --purge removes them."
}

purge() {
    remove_program
    rm -rf "$settings" "$data" "$unit.d"
    if grep -qs '^margintune:' "$root/etc/passwd"; then
        userdel ${root:+--prefix "$root"} margintune
    fi
    if grep -qs '^margintune:' "$root/etc/group"; then
        groupdel ${root:+--prefix "$root"} margintune
    fi
    echo "Removed margintune with its configuration and data."
}

[[ -n $root ]] || ((EUID == 0)) || fail "run this with sudo" 2
PATH=$PATH:/usr/sbin
"$action"
