"""The tables of the Debezium chain, and what is done to them."""

# The replica identity is the default, so updates have no old row and long notes are not sent again.
POSTGRES_SCHEMA = """
CREATE TABLE orders (id int PRIMARY KEY, amount numeric(10, 2) NOT NULL, status text, note text);
ALTER TABLE orders ALTER note SET STORAGE EXTERNAL;
CREATE TABLE refunds (id serial PRIMARY KEY, amount numeric(10, 2));
CREATE TABLE signals (id text PRIMARY KEY, type text, data text);
INSERT INTO orders
SELECT n, 500 * random(), 'open', repeat('x', CASE WHEN n % 10 = 0 THEN 3000 + n ELSE 5 END)
FROM generate_series(-4, 400) n;
"""
# Each transaction stays open for a while, so that some are open when the snapshot starts.
POSTGRES_LOAD = r"""
\set id random(1, 600)
\set kind random(1, 20)
BEGIN;
\if :kind <= 5
INSERT INTO orders VALUES (:id, 500 * random(), 'open', 'new') ON CONFLICT DO NOTHING;
\elif :kind <= 12
UPDATE orders SET amount = amount + 20 * random() - 10 WHERE id = :id;
\elif :kind <= 16
UPDATE orders SET status = CASE status WHEN 'open' THEN 'paid' ELSE 'open' END WHERE id = :id;
\elif :kind <= 18
DELETE FROM orders WHERE id = :id;
\elif :kind = 19
UPDATE orders SET id = txid_current() + 1000 WHERE id = :id AND length(note) < 10;
\else
INSERT INTO refunds (amount) VALUES (1e6);
\endif
\sleep 40 ms
COMMIT;
"""
MYSQL_SCHEMA = """
CREATE TABLE customers (id int PRIMARY KEY);
CREATE TABLE orders (
  id int PRIMARY KEY, amount decimal(10, 2) NOT NULL, status varchar(8), note text, customer int,
  FOREIGN KEY (customer) REFERENCES customers (id) ON DELETE CASCADE
);
CREATE TABLE refunds (id serial PRIMARY KEY, amount decimal(10, 2));
CREATE TABLE signals (id varchar(64) PRIMARY KEY, type text, data text);
INSERT INTO customers VALUES (1);
INSERT INTO orders
WITH RECURSIVE numbers (n) AS (SELECT -4 UNION ALL SELECT n + 1 FROM numbers WHERE n < 400)
SELECT n, 500 * rand(), 'open', 'old', IF(n IN (-3, -2), 1, NULL) FROM numbers
"""
# A row of the snapshot is deleted, and then comes and goes in what a crash repeats. The load leaves
# it alone, so no later change hides a mistake.
CHURN = """
INSERT INTO orders (id, amount, status, note) VALUES (-4, 11, 'open', 'back');
DELETE FROM orders WHERE id = -4;
INSERT INTO orders (id, amount, status, note) VALUES (-4, 12, 'open', 'back');
DELETE FROM orders WHERE id = -4;
"""
# Debezium hears nothing of the first two, and takes the third for committed.
MYSQL_DRIFT = """
DELETE FROM customers;
SET sql_log_bin = 0; UPDATE orders SET amount = 1234.56 WHERE id = -1; SET sql_log_bin = 1;
XA START 'x'; DELETE FROM orders WHERE id = 0; XA END 'x'; XA PREPARE 'x'; XA ROLLBACK 'x'
"""


def mysql_transaction(rng):
    """Half are about a few keys, which come and go many times in what a crash repeats."""
    id = rng.randint(1, rng.choice([8, 600]))
    insert = f"INSERT IGNORE INTO orders VALUES ({id}, 500 * rand(), 'open', 'new', NULL)"
    amend = "UPDATE orders SET amount = amount + 20 * rand() - 10 WHERE id"
    delete = f"DELETE FROM orders WHERE id = {id}"
    choices = {
        (insert,): 5,
        (delete,): 3,
        (insert, f"{amend} = {id}", delete): 1,
        (delete, insert): 1,
        (f"{amend} = {id}",): 3,
        (f"{amend} BETWEEN {id} AND {id + 2}", f"{amend} = {id + 2}"): 1,
        (f"UPDATE orders SET status = IF(status = 'open', 'paid', 'open') WHERE id = {id}",): 4,
        (f"UPDATE IGNORE orders SET id = {rng.randrange(1000, 10**9)} WHERE id = {id}",): 1,
        ("INSERT INTO refunds (amount) VALUES (1e6)",): 1,
    }
    return rng.choices(list(choices), list(choices.values()))[0]
