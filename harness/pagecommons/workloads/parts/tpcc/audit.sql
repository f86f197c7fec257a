-- Rows of a name and a count.  For TPC-C's consistency conditions (clause 3.3.2) and for the
-- stock, it is of the rows that break the rule; for the rest, of what has happened since :since.
-- Each district was loaded with :loaded orders, of which :delivered were delivered.

WITH lines AS (
    SELECT ol_w_id AS w, ol_d_id AS d, ol_o_id AS o,
        count(*) AS lines,
        count(ol_delivery_d) AS lines_sent,
        max(ol_delivery_d) AS sent,
        sum(ol_amount) FILTER (WHERE ol_delivery_d IS NOT NULL) AS owed,
        sum(ol_quantity) AS quantity,
        count(*) FILTER (WHERE ol_supply_w_id <> ol_w_id) AS remote
    FROM order_line GROUP BY 1, 2, 3
), by_order AS (
    SELECT *
    FROM (
        SELECT o_w_id AS w, o_d_id AS d, o_id AS o, o_id, o_c_id, o_entry_d, o_carrier_id, o_ol_cnt
        FROM orders
    ) placed
    FULL JOIN lines USING (w, d, o)
    FULL JOIN (SELECT no_w_id AS w, no_d_id AS d, no_o_id AS o, no_o_id FROM new_order) waiting
        USING (w, d, o)
), paid AS (
    SELECT h_w_id AS w, h_d_id AS d, sum(h_amount) AS paid,
        count(*) FILTER (WHERE h_date >= :'since') AS payments
    FROM history GROUP BY 1, 2
), by_district AS (
    SELECT *
    FROM (SELECT d_w_id AS w, d_id AS d, d_ytd, d_next_o_id FROM district) districts
    FULL JOIN paid USING (w, d)
    FULL JOIN (
        SELECT w, d, max(o_id) AS last_order, count(o_id) AS orders,
            min(no_o_id) AS first_new, max(no_o_id) AS last_new, count(no_o_id) AS new_orders,
            sum(o_ol_cnt) AS lines_ordered, sum(lines) AS lines
        FROM by_order GROUP BY 1, 2
    ) ordered USING (w, d)
), by_warehouse AS (
    SELECT * FROM warehouse FULL JOIN (
        SELECT w AS w_id, sum(d_ytd) AS d_ytd, sum(paid) AS paid FROM by_district GROUP BY 1
    ) districts USING (w_id)
), by_customer AS (
    SELECT w, d, c_balance, c_ytd_payment, c_delivery_cnt, coalesce(owed, 0) AS owed, paid
    FROM (
        SELECT c_w_id AS w, c_d_id AS d, c_id AS c, c_balance, c_ytd_payment, c_delivery_cnt
        FROM customer
    ) customers
    FULL JOIN (SELECT w, d, o_c_id AS c, sum(owed) AS owed FROM by_order GROUP BY 1, 2, 3) bought
        USING (w, d, c)
    FULL JOIN (
        SELECT h_c_w_id AS w, h_c_d_id AS d, h_c_id AS c, sum(h_amount) AS paid
        FROM history GROUP BY 1, 2, 3
    ) payments USING (w, d, c)
)
SELECT 'condition 1', count(*) FROM by_warehouse WHERE (w_ytd = d_ytd) IS NOT TRUE
UNION ALL
SELECT 'condition 2', count(*) FROM by_district
WHERE (d_next_o_id - 1 = last_order AND (new_orders = 0 OR last_new = last_order)) IS NOT TRUE
UNION ALL
SELECT 'condition 3', count(*) FROM by_district WHERE last_new - first_new + 1 <> new_orders
UNION ALL
SELECT 'condition 4', count(*) FROM by_district WHERE (lines_ordered = lines) IS NOT TRUE
UNION ALL
SELECT 'condition 5', count(*) FROM by_order WHERE (o_carrier_id IS NULL) = (no_o_id IS NULL)
UNION ALL
SELECT 'condition 6', count(*) FROM by_order WHERE (o_ol_cnt = lines) IS NOT TRUE
UNION ALL
SELECT 'condition 7', count(*) FROM by_order
WHERE lines_sent <> CASE WHEN o_carrier_id IS NULL THEN 0 ELSE lines END
UNION ALL
SELECT 'condition 8', count(*) FROM by_warehouse WHERE (w_ytd = paid) IS NOT TRUE
UNION ALL
SELECT 'condition 9', count(*) FROM by_district WHERE (d_ytd = paid) IS NOT TRUE
UNION ALL
SELECT 'condition 10', count(*) FROM by_customer WHERE (c_balance = owed - paid) IS NOT TRUE
UNION ALL
-- As specified, it holds only until the first delivery.  Here deliveries are counted in.
SELECT 'condition 11', count(*) FROM by_district
FULL JOIN (SELECT w, d, sum(c_delivery_cnt) AS deliveries FROM by_customer GROUP BY 1, 2) counted
    USING (w, d)
WHERE (orders - new_orders = :delivered + deliveries) IS NOT TRUE
UNION ALL
SELECT 'condition 12', count(*) FROM by_customer
WHERE (c_balance + c_ytd_payment = owed) IS NOT TRUE
UNION ALL
SELECT 'stock', count(*)
FROM (SELECT sum(s_order_cnt), sum(s_ytd), sum(s_remote_cnt) FROM stock) taken (a, b, c),
    (SELECT sum(lines), sum(quantity), sum(remote) FROM by_order WHERE o > :loaded) sold (x, y, z)
WHERE ((a, b, c) = (coalesce(x, 0), coalesce(y, 0), coalesce(z, 0))) IS NOT TRUE
UNION ALL
SELECT 'orders', count(*) FROM by_order WHERE o_entry_d >= :'since'
UNION ALL
SELECT 'payments', coalesce(sum(payments), 0) FROM paid
UNION ALL
SELECT 'districts served', count(*) + (SELECT last_value FROM skipped_districts)
FROM by_order WHERE sent >= :'since';
