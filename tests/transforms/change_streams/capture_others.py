"""Makes the captures of MongoDB and Delta Lake. It needs mongod, pymongo and deltalake.

python tests/transforms/change_streams/capture_others.py
"""

import json
import random
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pymongo
from bson import ObjectId, json_util
from deltalake import DeltaTable, write_deltalake

FOLDER = Path(__file__).with_name("captures")


def save(name, lines, rows):
    (FOLDER / f"{name}.jsonl").write_text("".join(f"{line}\n" for line in lines))
    (FOLDER / f"{name}.expected.json").write_text(f"{rows}\n")


def write_documents(client, orders):
    rng, ids = random.Random(0), [ObjectId(f"{n:024x}") for n in range(8)]

    def change(session=None):
        which, amount = {"_id": rng.choice(ids)}, {"amount": rng.randrange(50)}
        kind = rng.randrange(8)
        if kind < 2:
            orders.delete_one(which, session=session)
        elif kind < 4:
            orders.replace_one(which, amount, upsert=True, session=session)
        elif kind < 7:
            orders.update_one(which, {"$inc": amount}, upsert=True, session=session)
        else:
            orders.update_one(which, {"$unset": amount}, session=session)

    for _ in range(30):
        change()
    orders.update_many({}, {"$inc": {"amount": 1}})
    with client.start_session() as session, session.start_transaction():
        for _ in range(30):  # all at one cluster time
            change(session)


def mongodb(folder):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = ["--bind_ip=127.0.0.1", f"--port={port}", f"--dbpath={folder}", "--replSet=one"]
    with subprocess.Popen(
        ["mongod", "--nounixsocket", *flags], stdout=subprocess.DEVNULL
    ) as server:
        try:
            client = pymongo.MongoClient("127.0.0.1", port, directConnection=True)
            member = {"_id": 0, "host": f"127.0.0.1:{port}"}
            client.admin.command("replSetInitiate", {"_id": "one", "members": [member]})
            while not client.admin.command("hello")["isWritablePrimary"]:
                time.sleep(0.1)
            client = pymongo.MongoClient("127.0.0.1", port, replicaSet="one")  # now with sessions
            images = {"enabled": True}
            orders = client.shop.create_collection("orders", changeStreamPreAndPostImages=images)
            with orders.watch(full_document="required") as stream:
                write_documents(client, orders)
                lines = list(map(json_util.dumps, iter(stream.try_next, None)))
            save("mongodb", lines, json_util.dumps(orders.find()))
        finally:
            server.terminate()


def delta(folder):
    def rows(ids, amount):
        return pa.table({"id": list(ids), "amount": [amount + n for n in ids]})

    write_deltalake(
        folder, rows(range(9), 10), configuration={"delta.enableChangeDataFeed": "true"}
    )
    table = DeltaTable(folder)
    table.update({"amount": "amount * 2"}, predicate="id % 2 = 0")
    table.delete("id = 3")
    write_deltalake(table, rows(range(5, 12), 40), mode="overwrite", predicate="id >= 5")
    merge = table.merge(rows(range(2, 6), 70), "new.id = old.id", "new", "old")
    merge.when_matched_update_all().when_not_matched_insert_all().execute()
    table.optimize.compact()
    table.update({"id": "id + 1"}, predicate="id > 7")
    table.update({"amount": "NULL"}, predicate="id = 1")
    feed = pa.table(table.load_cdf(starting_version=0).read_all()).to_pylist()
    lines = [json.dumps(row, default=str) for row in feed]
    save("delta", lines, json.dumps(table.to_pyarrow_table(engine="datafusion").to_pylist()))


if __name__ == "__main__":
    for capture in (mongodb, delta):
        with tempfile.TemporaryDirectory() as scratch:
            capture(scratch)
