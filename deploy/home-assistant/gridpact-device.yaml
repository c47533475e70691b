blueprint:
  name: gridpact device (format 1)
  description: >-
    Applies gridpact's commands to one device, and hands the device back to its own behaviour when a
    command expires, when the agent or the broker goes away, and when Home Assistant stops or starts.
    Your actions can use the variables `mode`, `power_kw`, `power_w`, `seconds_left` and `evcc_mode`.
    The actions of a mode run again on every tick, which keeps a device's own timeout fed.
  domain: automation
  homeassistant:
    min_version: 2025.4.0
  input:
    command:
      name: Command
      description: The device's sensor whose name ends in "command".
      selector:
        entity:
          filter:
            integration: mqtt
            domain: sensor
            device_class: enum
    release:
      name: Back to its own behaviour
      description: Undo everything that the other actions set. It must be harmless to run this twice.
      selector:
        action:
    modes:
      name: Modes
      description: The modes for which you give actions below. Any other releases the device.
      selector:
        select:
          multiple: true
          mode: list
          options: [self_consume, hold, charge, discharge, run, limit, cool]
    self_consume:
      name: self_consume
      description: A battery evens out the meter.
      default: []
      selector:
        action:
    hold:
      name: hold
      description: No power, in either direction.
      default: []
      selector:
        action:
    charge:
      name: charge
      description: A battery or vehicle charges at `power_w`.
      default: []
      selector:
        action:
    discharge:
      name: discharge
      description: A battery or vehicle discharges at `power_w`.
      default: []
      selector:
        action:
    run:
      name: run
      description: A heat pump, load or generator runs at `power_w`.
      default: []
      selector:
        action:
    limit:
      name: limit
      description: A plant gives at most `power_w`.
      default: []
      selector:
        action:
    cool:
      name: cool
      description: A heat pump cools at `power_w`.
      default: []
      selector:
        action:

# Each command ends the wait for the expiry of the one before.
mode: restart

triggers:
  - trigger: state
    entity_id: !input command
  # A restart or a reload ends that wait too, so both look at the command again.
  - trigger: homeassistant
    event: start
  - trigger: event
    event_type: automation_reloaded
  - trigger: homeassistant
    event: shutdown
    id: stopping

variables:
  sensor: !input command
  modes: !input modes
  # The shorter of the two limits, so that no wrong clock makes a command last longer.
  seconds_left: >-
    {% if state_attr(sensor, 'format') == 1 and trigger.id | default('') != 'stopping' %}
      {{ [
        as_timestamp(state_attr(sensor, 'expires'), 0),
        as_timestamp(states[sensor].last_updated) + state_attr(sensor, 'valid_seconds') | float(0),
      ] | min - as_timestamp(now()) }}
    {% else %}
      0
    {% endif %}
  mode: "{{ states(sensor) if seconds_left > 0 and states(sensor) in modes else 'auto' }}"
  power_kw: "{{ 0 if mode == 'auto' else state_attr(sensor, 'power_kw') | float(0) }}"
  power_w: "{{ (power_kw * 1000) | round | int }}"
  evcc_mode: "{{ mode if mode in ['hold', 'charge'] else 'normal' }}"

conditions:
  # A device that stays released is its owner's to set, so it is not released again on every tick.
  - condition: template
    value_template: >-
      {{ not (trigger.from_state | default(none) and trigger.to_state
              and trigger.from_state.state == trigger.to_state.state
              and trigger.to_state.state not in modes) }}

actions:
  - if: "{{ mode == 'auto' }}"
    then: !input release
    else:
      # Side by side, so that an action that fails or hangs cannot hold up the expiry.
      - parallel:
          - choose:
              - conditions: "{{ mode == 'self_consume' }}"
                sequence: !input self_consume
              - conditions: "{{ mode == 'hold' }}"
                sequence: !input hold
              - conditions: "{{ mode == 'charge' }}"
                sequence: !input charge
              - conditions: "{{ mode == 'discharge' }}"
                sequence: !input discharge
              - conditions: "{{ mode == 'run' }}"
                sequence: !input run
              - conditions: "{{ mode == 'limit' }}"
                sequence: !input limit
              - conditions: "{{ mode == 'cool' }}"
                sequence: !input cool
          - sequence:
              - delay:
                  seconds: "{{ seconds_left }}"
              - variables:
                  mode: auto
                  power_kw: 0
                  power_w: 0
                  seconds_left: 0
                  evcc_mode: normal
              - sequence: !input release
