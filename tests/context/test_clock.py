from resfm_cli.context.runtime import Clock


def test_a_note_is_given_once():
    clock = Clock(listener := Clock(None))
    for message in ("slow", "skipped", "slow"):
        clock.note(message)
    assert clock.notes == listener.notes == ["slow", "skipped"]
