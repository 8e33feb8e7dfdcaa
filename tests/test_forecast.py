"""The time that a stage has left."""

from mlmix.jobs.base import journal
from mlmix.run.forecast import Forecast
from mlmix.run.progress import ProgressUpdate


def after(*timed):
    forecast = Forecast()
    for now, update in timed:
        forecast.note(update, now)
    return forecast


def replicates(done):
    return ProgressUpdate("Replicates", done=done, total=100)


def test_the_pace_leaves_out_what_was_done_before_a_resume_and_the_wait_counts_down():
    forecast = after((1000, replicates(40)), (1060, replicates(50)), (1070, replicates(50)))
    assert forecast.words(1060) == "; about 5 min left in this stage"
    assert forecast.words(1320) == "; about 40 s left in this stage"
    assert forecast.words(1355) == forecast.words(2000) == ""
    assert after((0, replicates(0)), (100, replicates(1))).words(100) == "; about 2.8 h left in this stage"


def test_nothing_is_said_too_early_or_of_another_stage_or_after_a_count_was_set_back():
    begun = (0, replicates(0)), (60, replicates(10))
    assert after(*begun).words(61)
    assert not after(begun[0], (1, replicates(1))).words(1)
    assert not after(*begun, (61, ProgressUpdate("Writing"))).words(61)
    assert not after(*begun, (61, replicates(0))).words(61)


def test_the_first_climb_is_one_piece_of_work_across_its_stages():
    forecast = after((0, ProgressUpdate("Building", share=0.0)), (120, ProgressUpdate("Climbing", share=0.4)))
    assert forecast.words(120) == "; about 3 min left in the first climb"


def test_unequal_steps_go_by_their_share_of_the_work():
    updates = (ProgressUpdate("Genes", done=done, total=100, share=share) for done, share in ((0, 0.0), (10, 0.5)))
    assert after(*zip((0, 120), updates, strict=True)).words(120) == "; about 2 min left in this stage"


def test_the_log_has_the_time_left(monkeypatch):
    now, lines = [0.0], []
    monkeypatch.setattr(journal.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(journal.Journal, "note", lambda _, line: lines.append(line))
    with journal.Journal().progress() as progress:
        for now[0], done in (0, 0), (30, 20):
            progress(replicates(done))
    assert lines == ["[0:00:00] Replicates 0/100", "[0:00:30] Replicates 20/100; about 2 min left in this stage"]
