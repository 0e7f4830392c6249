#!/bin/sh
# Validates esphome.yaml with ESPHome itself, and checks that it has every topic of esphome.toml.
# It needs `pip install esphome`, or ESPHOME set to that program.
set -eu
examples=$(dirname "$0")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

cp "$examples/esphome.yaml" "$work"
cat > "$work/secrets.yaml" <<SECRETS
wifi_ssid: example
wifi_password: example-password
mqtt_broker: 127.0.0.1
mqtt_username: example
mqtt_password: example
SECRETS
"${ESPHOME:-esphome}" config "$work/esphome.yaml" > "$work/full.yaml" || {
    cat "$work/full.yaml"
    exit 1
}

# An entity's topics are <node>/<platform>/<its name in snake case>/…
awk '/^[a-z_0-9]+:/ { platform = substr($1, 1, length($1) - 1) }
     /^  [- ] name:/ { sub(/.*name: /, ""); gsub(/ /, "_"); print platform "/" tolower($0) }' \
    "$work/full.yaml" > "$work/entities"
for entity in $(sed -n 's|.*"bath/\([^/]*/[^/]*\)/.*|\1|p' "$examples/esphome.toml"); do
    grep -qx "$entity" "$work/entities" || {
        echo "esphome.yaml has no $entity" >&2
        exit 1
    }
done
echo "esphome.yaml is valid, and has every entity of esphome.toml"
