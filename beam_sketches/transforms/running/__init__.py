"""RunningSketch: snapshots of everything so far, and the state behind them.

Terms. Every time in this package is event time in microseconds, unless it is the wall clock's.

- A *partial* is some of one key's updates, as bytes (``core.totals``). A key's *total* is the sum
  of its partials so far. A *block* is the partials of many keys as one value (``folding.blocks``).
- A *snapshot* is a key's total at a multiple of ``every``. An *interval* lies between two of them.
- A *shard* is the keys with one hash. It is the key of Beam's state, so that a bundle costs a few
  calls to state however many of the user's keys it has.
- A *message* takes a block from one interval to a shard, and is *pending* there until the
  watermark has passed the interval.
- A key is *active* while it has snapshots, and *paused* after ``idle_snapshots`` without an event.
- A *probe* is a timer that is set only to learn whether the watermark has reached its time.

Invariant. Each event is in exactly one place: a message in flight, a pending message, or a total.
It joins the total just before the first snapshot that is later than the event and has not been
taken yet. So the snapshot at T holds exactly the events before T that were not late.

Data flow. ``transform`` folds each bundle into a partial for each key and interval. Then:

- In a batch (``batch``), a key's partials are grouped, sorted by time and added up in order.
- In a stream (``stream``), ``routing`` packs them into ``messages``, and may add those up on the
  way to a hot shard. ``shard`` is the stateful step. It checks each message (``admission``), keeps
  it (``state``), follows the watermark (``progress``) and outputs the snapshots that are due.

``schedule`` says when a key has snapshots, and ``initial`` brings in an earlier job's totals.
``update_guard`` has Dataflow refuse an update that the state could not follow.

Step names, state ids, timer ids and stored field names are how a runner finds a released job's
state. They never change, so some have words of their own: "parcels" are pending messages, "awake"
keys are active, and a "lane" is one branch of the fan-out.
"""
