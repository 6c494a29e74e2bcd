"""The constants of routing and of the slot loop, each with its unit and its reason.

`docs/mechanisms.md` says what each mechanism is worth. Limits that protect the node stand beside
the code that enforces them, and a policy's constants stand in the policy.
"""

# Attempts

PATIENCE = 2.0
"""An attempt is overdue after this many times its expected time, plus a full queue's wait."""
SPARE_MS = 15.0
"""Under max_latency_ms, a model here takes over this much early, since timers can be late."""
SURE_MS = 3.0
"""A node relies on another to meet max_latency_ms only if so much time is left for a little lag."""
LATE_ANSWER_SECONDS = 0.25
"""An answer may pass max_latency_ms by this, or by as much again. A small delay is no failure."""
POLL_SECONDS = 0.02
"""A request checks this often whether its model has loaded. The first requests wait for that."""
OVERDUE_POLL_SECONDS = 0.25
"""A request that only waits for an overdue attempt, or a changed file, checks this often."""
BUSY_WAIT_SECONDS = 0.5
"""If other models work but have no room, a request waits this long for one that is loading."""
MOST_WAITING_WHILE_BUSY = 128
"""With more requests than this in the node, none makes that wait.

A new model could not take them all.
"""
STANDBY_MS = 500.0
"""A later repository counts as this much costlier than an earlier one: half of a full queue."""

# The door

CROWDED_SECONDS = 2.0
"""The door checks a task's requests until none has been refused for this long."""
GATE_MEMORY_SECONDS = 0.025
"""A gate refuses for this long without another look. A full queue lasts many times longer."""
SCOUT_SECONDS = 1.0
"""One request in this time passes without room, so that it can make a node load a model."""
FLOOD_WAIT_SHARE, BATCHED_FLOOD_WAIT_SHARE = 0.3, 0.8
"""In a flood, a request's waits should add up to this share of a full queue. Batches need more."""
TICKET_STEP = 0.5
"""An answer without any wait adds this many tickets.

A larger step would make their number swing.
"""
TICKET_SECONDS = 0.5
"""A ticket lapses if its image takes longer than this to arrive."""

# The health of an option

SILENCES_TO_AVOID = 3
"""An option is avoided after this many timeouts or hang-ups in a row.

One or two may be the client's fault, or one lost packet.
"""
FIRST_AVOIDANCE_SECONDS, LONGEST_AVOIDANCE_SECONDS = 1.0, 30.0
"""The pause between retries doubles, because a retry may cost an impatient client its answer."""
QUICK_RETRIES, LOST_RETRY_SECONDS = 2, 20.0
"""After so many retries, one whose client hangs up makes the next one wait at least this long."""
FIRST_FORGIVING_SECONDS, LONGEST_FORGIVING_SECONDS, UNUSED_RETRY_SECONDS = 20.0, 600.0, 3.0
"""An avoided option counts again when it has rested so long, and its retry has then gone unused.

The rest doubles while the option gives no answer, since each mistake may cost a reload.
"""
THROTTLE_SECONDS = 1.0
"""An option is throttled for this long after a refusal.

Adverts take about this long to show a surge.
"""
CREDIT_AFTER_REFUSAL, CREDIT_AN_ANSWER = 8, 3
"""A throttled option may get the first number of requests, and each answer adds the second.

So an option that answers is soon open again.
"""
THROTTLED_RETRY_SECONDS = 0.1
"""Without credit, one retry in this time still goes, to see whether the option has room."""

# The lag of a hop

LAG_QUEUE_WEIGHT = 3.0
"""Lag above the least is queueing. It counts so many times, because it delays others too."""
LAG_SMOOTHING = 0.5
"""The last half second has this weight in the average lag."""
LAG_RECOVERY, IDLE_LAG_RECOVERY = 0.1, 0.01
"""This share of the lag fades in half a second without samples.

So an avoided hop is tried again. The second share applies while the node has no requests.
"""
LAG_CAP_FACTOR, LAG_CAP_MS = 3.0, 10.0
"""A sample counts as at most the factor times the lag, plus the milliseconds.

So one stall has little effect.
"""
LAG_STEP, LEAST_LAG_MS = 0.25, 0.5
"""Routing sees the lag change by this share or not at all, because each change makes new tables."""
LEAST_ADVERTISED_LAG_MS = 15.0
"""Smaller lags change often, and each change sends every task's offers again."""

# Links

LEAST_MEASURED_BYTES = 8000
"""Smaller uploads say more about a busy host than about a link, unless it is very narrow."""
NOTICEABLE_UPLOAD_MS = 10.0
"""Below this, an upload's delay counts as lag, and its link is not worth measuring again."""
LINK_WAIT_MS = 1000.0
"""No upload is added behind more than this. It also bounds the delay of a heartbeat."""
LINK_OVERLAP_SECONDS = 0.05
"""An upload leaves this long before the last one should have arrived, so that there is no gap."""
LINK_OVERDUE_SECONDS = 0.3
"""An upload's answer that is this late makes the node measure the link."""
LINK_MEMORY_SECONDS = 20.0
"""Placement counts a link's wait over about this time, so it outlasts the relief of a new model."""
LEAST_SHRINKING_GAIN_MS, LEAST_SHRINKAGE = 15.0, 1.5
"""Shrinking must save this time and divide the bytes by this, since it costs a little accuracy."""

# Planning

FATE_MEMORY_SECONDS = 5.0
"""What became of a task's requests is averaged over this, however long a slot is."""
OVERFLOW_SHARE = 0.02
"""The way up is full when it fails this share. Without a cheap model here, one refusal will do."""
URGENT_SHARE = 0.05
"""With this share of a task's requests unserved, the node plans without waiting for the slot."""
SURGE_FACTOR, SURGE_REQUESTS = 3.0, 10
"""A surge is the factor times the last rate, plus so many requests.

Chance does not explain that many.
"""
SHORTEST_SLOT_SECONDS, LONG_SLOT_SECONDS = 2.0, 6.0
"""A slot ends early only after the first time, and only if its length is at least the second.

A shorter slot ends soon anyway.
"""
RECENT_SECONDS = 60.0
"""A task is still wanted for this long, or for two slots, after its last request."""
NEED_MEMORY_SECONDS, NEED_HOLD_SECONDS = 30.0, 600.0
"""A need's rate is averaged over the first. Its model stays for the second after its last use."""
