from concurrent.futures import ThreadPoolExecutor

import pytest

import flexcvx as fx
from flexcvx import notices


def test_a_thread_holds_back_only_its_own_warnings():
    with pytest.warns(fx.FlexcvxWarning) as given, ThreadPoolExecutor() as pool:
        with notices.held() as held:
            notices.warn("ours")
            pool.submit(notices.warn, "theirs").result()
        notices.warn("later")
    assert held == ["ours"]
    assert [str(warning.message) for warning in given] == ["theirs", "later"]
