from tests.support.waiting import wait_until


def test_show_job_gives_the_readers_place_and_the_lead(cli, world, tmp_path):
    for key in "cab":
        world.put(key, bytes(1024))
    (order := tmp_path / "order.txt").write_text("c\na\nb\n")
    started = cli("prefetch", "data", "--from-file", str(order), "--follow", "--window", "1MiB")
    job_id = started.rows[0][2]

    def shows(*rows):
        wait_until(lambda: all(row in cli("show", "job", job_id).rows for row in rows), str(rows))

    shows(["place", "0"], ["lead", "3", "keys", "(3.00KiB)"], ["window", "1.00MiB"])
    assert world.get("c").cache == "HIT"
    shows(["place", "1"], ["lead", "2", "keys", "(2.00KiB)"])
    assert "readers at 1 of 3" in cli("stop", "job", job_id).text


def test_a_window_needs_follow(cli):
    result = cli("prefetch", "data", "--list", "a", "--window", "1MiB")
    assert result.status == 2
    assert "need --follow" in result.errors
