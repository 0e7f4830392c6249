# A water bath that margintune can retune. Its configuration is esphome.toml.
# Change the board and the pins, and put the five secrets in secrets.yaml.
substitutions:
  # In force until others are saved. An output of 1 is full drive.
  first_kp: "0.1"
  first_ki: "0.0005"
  first_kd: "0.0"

esphome:
  name: bath
  on_boot:
    priority: 700  # the saved gains have been read, and the PID has not yet run
    then:
      - climate.pid.set_control_parameters:
          id: controller
          kp: !lambda return id(saved_kp);
          ki: !lambda return id(saved_ki);
          kd: !lambda return id(saved_kd);

esp32:
  board: esp32dev
  framework:
    type: esp-idf

logger:

wifi:
  ssid: !secret wifi_ssid
  password: !secret wifi_password
  reboot_timeout: 0s  # the bath stays under control without a network

mqtt:
  broker: !secret mqtt_broker
  username: !secret mqtt_username
  password: !secret mqtt_password
  clean_session: true  # or the broker may replay a test's commands after an outage
  reboot_timeout: 0s

globals:
  - { id: saved_kp, type: float, restore_value: true, initial_value: "${first_kp}" }
  - { id: saved_ki, type: float, restore_value: true, initial_value: "${first_ki}" }
  - { id: saved_kd, type: float, restore_value: true, initial_value: "${first_kd}" }

preferences:
  flash_write_interval: 10s  # a power cut this soon after a save may undo it

one_wire:
  - platform: gpio
    pin: GPIO4

output:
  - platform: slow_pwm
    id: heater
    pin: GPIO26
    period: 2s

climate:
  - platform: pid
    id: controller
    name: PID
    sensor: temperature
    heat_output: heater
    default_target_temperature: 30 °C
    visual:
      min_temperature: 20 °C
      max_temperature: 60 °C
      temperature_step: 0.1  # commands.setpoint_decimals = 1
    control_parameters:
      kp: ${first_kp}
      ki: ${first_ki}
      kd: ${first_kd}
      min_integral: 0  # a heater has no use for the default, -1

sensor:
  - platform: dallas_temp
    id: temperature
    name: Temperature
    update_interval: 2s  # the PID steps once for each reading
    accuracy_decimals: 4  # its step is 0.0625 K
  # HEAT is what the heater gets. RESULT goes on beyond 0 and 100 %.
  - { platform: pid, name: PID result, type: HEAT, accuracy_decimals: 3 }
  # The gains in force. A number would show only six decimals.
  - { platform: pid, name: kp, type: KP, accuracy_decimals: 10 }
  - { platform: pid, name: ki, type: KI, accuracy_decimals: 10 }
  - { platform: pid, name: kd, type: KD, accuracy_decimals: 10 }
  - { platform: uptime, name: Uptime, update_interval: 10s }

# Each sets its own gain. climate.pid.set_control_parameters would zero those that it is not given.
number:
  - platform: template
    name: kp
    <<: &gain { min_value: 0, max_value: 100000, step: 0.000001, mode: box, update_interval: 10s }
    lambda: return id(controller).get_kp();
    set_action:
      - lambda: id(controller).set_kp(x);
  - platform: template
    name: ki
    <<: *gain
    lambda: return id(controller).get_ki();
    set_action:
      - lambda: id(controller).set_ki(x);
  - platform: template
    name: kd
    <<: *gain
    lambda: return id(controller).get_kd();
    set_action:
      - lambda: id(controller).set_kd(x);

# Gains on trial are never saved, so a restart during a test brings back the last good ones.
button:
  - platform: template
    name: Save gains
    on_press:
      - globals.set: { id: saved_kp, value: !lambda return id(controller).get_kp(); }
      - globals.set: { id: saved_ki, value: !lambda return id(controller).get_ki(); }
      - globals.set: { id: saved_kd, value: !lambda return id(controller).get_kd(); }
