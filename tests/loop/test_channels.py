from margintune.loop.rig.setpoint_channel import SetpointChannel


def at_home():
    channel = SetpointChannel(amplitude=1.0)
    assert not channel.observe(25.0)
    return channel


def send(channel, value, now=0.0):
    channel.command(value)
    assert channel.due(now) == value


def test_a_command_is_repeated_ever_more_slowly_until_it_is_echoed():
    channel, repeats = at_home(), []
    send(channel, 25.94)
    for second in range(1, 40):
        channel.observe(25.0)
        if channel.due(second) is not None:
            repeats.append(second)
    assert repeats == [4, 12, 28]
    assert channel.overdue(40.0, timeout=10.0)
    assert not channel.observe(25.94)
    assert channel.settled
    assert not channel.overdue(41.0, timeout=10.0)


def test_a_command_that_no_sample_ever_shows_starts_no_time_out():
    channel = at_home()
    send(channel, 25.94)
    channel.observe(25.94)
    send(channel, 25.0)
    send(channel, 25.94)
    for _ in range(100):
        channel.observe(25.94)
    send(channel, 24.06, now=100.0)
    assert not channel.overdue(100.0, timeout=10.0)


def test_a_test_level_that_arrives_after_the_restore_is_undone():
    channel = at_home()
    send(channel, 25.94)
    send(channel, 25.0)
    for _ in range(200):
        channel.observe(25.0)
    assert channel.settled
    assert not channel.observe(25.94)
    assert channel.due(100.0) == 25.0


def test_the_same_value_long_after_its_echo_is_an_operators():
    channel = at_home()
    for value in (25.94, 25.0):
        send(channel, value)
        channel.observe(value)
    for _ in range(200):
        channel.observe(25.0)
    assert channel.observe(25.94)
    assert (channel.kept, channel.due(100.0)) == (25.94, None)
