"""Every case in which a schedule lets a check pass that would otherwise fail.

Each is named for a sentence under "What is not promised" in docs/failures.md, and may cover no more than that does.
"""

from enum import Enum


class Excuse(Enum):
    SELECTORS = "A connection is dark while its selectors move"
    OVERTAKEN = "Events a few milliseconds apart can cost one more short outage"
    LATE_REPORT = "Recovery acts on the last report"
    LATE_COMMAND = "An end that senses no light obeys a command that a cut has overtaken"
    UNCONFIRMED = "A lightpath that a node does not confirm is given up"
    LOST_TABLE = "An agent without a device loses its table when it restarts"
    NOT_YET_HEARD = "A state lags the network by the time that a report takes"
    BEFORE_ANSWER = "A set-up that has not been answered may be lit and taken down again"
    OFFLINE_NODE = "A node that is offline keeps its old cross-connects"
    CANNOT_SWITCH = "An end node does not switch while its agent is dead"
    FIRST_LIGHT = "A cut before a new connection's first light has arrived"
    INTERRUPTED_UPDATE = "A cut can interrupt an update that moves traffic"
    UNSTORED_RECOVERY = "Recovery that happened while the disk was full may be lost in a crash"
    DARK_SET_UP = "A set-up whose receiver stays dark is answered all the same"
    PAUSE = "A connection that a device has let down waits out its pause"
    REFUSED_SELECTOR = "A move that one end's selector refuses is undone"
    ONE_DIRECTION = "A lightpath that is dark in one direction has failed in both"
    FORGOTTEN_REQUEST = "A request that got an error is not remembered"
    STREAM_SCOPED = "Stream-scoped connections do not outlive a restart"
    WENT_BACK = "A controller that is started afresh uses its store as it is"
    NUMBER_USED_AGAIN = "A lost connection's number can be given out again"
    UNSEEN_COMMITS = "A lost commit that no one in reach has seen is not noticed"
