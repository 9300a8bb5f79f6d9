import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from surrokit.core.runtime import isolated as module
from surrokit.core.runtime.isolated import Aborted, isolated


def test_one_other_process_answers_every_call():
    other = isolated(os.getpid)
    assert isolated(partial(os.write, 1, b"chatter")) == 7
    with pytest.raises(ValueError, match="invalid literal"):
        isolated(partial(int, "x"))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(isolated, [partial(abs, -n) for n in range(20)])) == [*range(20)]
    assert isolated(os.getpid) == other != os.getpid()


def test_an_abort_is_an_error_with_its_last_words_and_the_next_call_works():
    with pytest.raises(Aborted, match=r"^Out of memory$"):
        isolated(partial(exec, "import os; os.write(2, b'#\\n# Out of memory\\n'); os.abort()"))
    assert isolated(partial(abs, -1)) == 1


def test_an_interrupted_calls_answer_is_not_taken_for_the_next(monkeypatch):
    def interrupt(file):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(module.pickle, "load", interrupt)
        isolated(partial(abs, -1))
    assert isolated(partial(abs, -2)) == 2


@pytest.mark.parametrize("executable", ["absent", "", None])
def test_without_an_interpreter_to_start(executable, tmp_path, monkeypatch):
    module._stop()
    monkeypatch.setattr(sys, "executable", executable and str(tmp_path / executable))
    with pytest.raises(Aborted, match="no process could be started"):
        isolated(os.getpid)
