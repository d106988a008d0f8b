"""From a database's change records to signed updates.

Terms
    A *record* is what the source sent. A *change* (``changes.py``) is what one record says of one
    primary key: its *position* in the source's log, its event *time*, and its *entry*, which is
    the group and the value that the row contributes from then on. A key's *history* is its
    changes in the order of the log. An *update* is an output: an entry with a weight of +1 or -1.

    An *error* fails the job or is a dead letter. A *doubt* is a sign that answers may be wrong; it
    only raises the counter ``doubtful_rows`` and logs what to do.

Invariant
    For every time T, a key's updates up to T add up to the entry of its newest change among those
    up to T. Changes may come in any order and any number of times. Updates never wait: a change
    that was overtaken outputs corrections. What the watermark has passed is *settled*, and only
    its outcome is kept, so a change from behind the watermark can take effect later than its time.

How data moves
    1. An adapter turns records into changes: ``debezium_adapter.py``, with ``databases.py`` for
       what differs between databases, or the one in ``upserts.py``.
    2. ``routing.py`` brings the changes of a key together. A shard's travel in *messages*.
    3. One engine, ``history.py`` with ``ordering.py``, turns them into updates, errors and doubts.
       ``keyed.py`` picks where histories live: nowhere in a batch (``in_batch.py``), in a state
       for each row (``per_row.py``), or in shards (``sharded.py``). A shard keeps them as columns
       (``table.py``), and calls the engine only for keys whose changes do not simply follow on.

FromDebezium without a key needs none of this; see ``stateless.py``.
"""
