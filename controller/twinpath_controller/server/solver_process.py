"""The other end of `solver`: reads pickled questions from its parent, and writes back decisions."""

import io
import os
import pickle
from typing import Any

from twinpath.sdk.errors import TwinpathError
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.orphans import follow_parent
from twinpath_controller.routing.router import Router


def main() -> None:
    follow_parent(os.getppid())  # The end of input says the same, but a search that runs away never reads it.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a plug-in prints must not end up among the answers.
    router = None
    questions = io.BufferedReader(io.FileIO(0))
    while questions.peek(1):
        question = pickle.load(questions)
        answer: Any = None
        try:
            if router is None:
                router = Router(WavelengthMap(question[0]), question[1])
            else:
                router.adopt(question[1])
                answer = router.route(question[0])
        except TwinpathError as error:
            answer = error
        payload = pickle.dumps(answer)
        answers.write(len(payload).to_bytes(8) + payload)
        answers.flush()


if __name__ == "__main__":
    main()
