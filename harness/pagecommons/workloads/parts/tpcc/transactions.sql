-- The five transactions of TPC-C (clauses 2.4 to 2.8).  Each returns what a terminal would show.
--
-- They run at READ COMMITTED.  Those that write lock rows in one order, so none deadlocks:
-- customer, district, then warehouse or stock; stock by item; a delivery's rows by district.
-- Those that only read are STABLE, which gives them a single snapshot.

-- A customer is given by number or, if that is 0, by the number of a surname.
CREATE FUNCTION find_customer(w integer, d integer, c integer, surname integer)
RETURNS integer STABLE LANGUAGE plpgsql AS $$
DECLARE
    syllables CONSTANT text[] := '{BAR,OUGHT,ABLE,PRI,PRES,ESE,ANTI,CALLY,ATION,EING}';
    wanted text;
    namesakes integer[];
BEGIN
    IF c > 0 THEN
        RETURN c;
    END IF;
    wanted := syllables[surname / 100 + 1] || syllables[surname / 10 % 10 + 1]
        || syllables[surname % 10 + 1];
    namesakes := ARRAY(
        SELECT c_id FROM customer
        WHERE c_w_id = w AND c_d_id = d AND c_last = wanted ORDER BY c_first
    );
    RETURN namesakes[(cardinality(namesakes) + 1) / 2];
END $$;

-- The first `lines` elements of the arrays count.  An unknown item rolls the order back.
CREATE PROCEDURE new_order(
    w integer, d integer, c integer,
    lines integer, items integer[], suppliers integer[], quantities integer[],
    OUT screen text
) LANGUAGE plpgsql AS $$
DECLARE
    buyer record;
    taken record;
    article record;
    shelf record;
    line integer;
    total numeric := 0;
BEGIN
    SELECT c_last, c_credit, c_discount, w_tax INTO STRICT buyer FROM customer, warehouse
    WHERE c_w_id = w AND c_d_id = d AND c_id = c AND w_id = w;
    UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = w AND d_id = d
    RETURNING d_next_o_id - 1 AS o, d_tax INTO STRICT taken;
    INSERT INTO orders
    VALUES (w, d, taken.o, c, now(), NULL, lines, (w = ALL (suppliers[:lines]))::integer);
    INSERT INTO new_order VALUES (w, d, taken.o);
    screen := concat_ws(' ', buyer, taken);

    FOREACH line IN ARRAY ARRAY(
        SELECT n FROM generate_series(1, lines) n ORDER BY items[n], suppliers[n]
    ) LOOP
        SELECT i_name, i_price, i_data INTO article FROM item WHERE i_id = items[line];
        IF NOT FOUND THEN
            ROLLBACK;
            screen := screen || ' no such item';
            RETURN;
        END IF;
        UPDATE stock SET
            s_quantity = s_quantity - quantities[line]
                + CASE WHEN s_quantity - quantities[line] < 10 THEN 91 ELSE 0 END,
            s_ytd = s_ytd + quantities[line],
            s_order_cnt = s_order_cnt + 1,
            s_remote_cnt = s_remote_cnt + (s_w_id <> w)::integer
        WHERE s_w_id = suppliers[line] AND s_i_id = items[line]
        RETURNING s_quantity, s_data, (ARRAY[
            s_dist_01, s_dist_02, s_dist_03, s_dist_04, s_dist_05,
            s_dist_06, s_dist_07, s_dist_08, s_dist_09, s_dist_10
        ])[d] AS note INTO STRICT shelf;
        INSERT INTO order_line VALUES (
            w, d, taken.o, line, items[line], suppliers[line], NULL,
            quantities[line], quantities[line] * article.i_price, shelf.note
        );
        total := total + quantities[line] * article.i_price;
        screen := concat_ws(
            ' ', screen, article.i_name, article.i_price, shelf.s_quantity,
            CASE WHEN article.i_data LIKE '%ORIGINAL%' AND shelf.s_data LIKE '%ORIGINAL%'
                THEN 'B' ELSE 'G' END
        );
    END LOOP;
    total := total * (1 - buyer.c_discount) * (1 + buyer.w_tax + taken.d_tax);
    screen := concat_ws(' ', screen, round(total, 2));
END $$;

-- The customer belongs to district `cd` of warehouse `cw`, and pays at district `d` of `w`.
CREATE FUNCTION payment(
    w integer, d integer, cw integer, cd integer, c integer, surname integer, cents integer
) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    amount CONSTANT numeric(6, 2) := cents / 100.0;
    who CONSTANT integer := find_customer(cw, cd, c, surname);
    payer record;
    branch record;
    house record;
BEGIN
    UPDATE customer SET
        c_balance = c_balance - amount,
        c_ytd_payment = c_ytd_payment + amount,
        c_payment_cnt = c_payment_cnt + 1,
        c_data = CASE c_credit
            WHEN 'BC' THEN left(concat_ws(' ', who, cd, cw, d, w, amount, c_data), 500)
            ELSE c_data END
    WHERE c_w_id = cw AND c_d_id = cd AND c_id = who
    RETURNING c_id, c_first, c_middle, c_last, c_street_1, c_street_2, c_city, c_state, c_zip,
        c_phone, c_since, c_credit, c_credit_lim, c_discount, c_balance,
        CASE c_credit WHEN 'BC' THEN left(c_data, 200) END AS remarks
    INTO STRICT payer;
    UPDATE district SET d_ytd = d_ytd + amount WHERE d_w_id = w AND d_id = d
    RETURNING d_name, d_street_1, d_street_2, d_city, d_state, d_zip INTO STRICT branch;
    UPDATE warehouse SET w_ytd = w_ytd + amount WHERE w_id = w
    RETURNING w_name, w_street_1, w_street_2, w_city, w_state, w_zip INTO STRICT house;
    INSERT INTO history
    VALUES (cw, cd, who, w, d, now(), amount, house.w_name || '    ' || branch.d_name);
    RETURN concat_ws(' ', house, branch, payer);
END $$;

CREATE FUNCTION order_status(w integer, d integer, c integer, surname integer)
RETURNS text STABLE LANGUAGE plpgsql AS $$
DECLARE
    who CONSTANT integer := find_customer(w, d, c, surname);
    buyer record;
    latest record;
BEGIN
    SELECT c_id, c_first, c_middle, c_last, c_balance INTO STRICT buyer FROM customer
    WHERE c_w_id = w AND c_d_id = d AND c_id = who;
    -- Fenced off, or the planner may walk the district's orders backwards to find the customer.
    SELECT * INTO STRICT latest FROM (
        SELECT o_id, o_entry_d, o_carrier_id FROM orders
        WHERE o_w_id = w AND o_d_id = d AND o_c_id = who OFFSET 0
    ) own ORDER BY o_id DESC LIMIT 1;
    RETURN concat_ws(' ', buyer, latest, ARRAY(
        SELECT (ol_supply_w_id, ol_i_id, ol_quantity, ol_amount, ol_delivery_d)::text
        FROM order_line WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = latest.o_id
    ));
END $$;

-- Returns the orders that it delivered: each district's oldest.
CREATE FUNCTION delivery(w integer, carrier integer) RETURNS integer[] LANGUAGE plpgsql AS $$
DECLARE
    o integer;
    c integer;
    owed numeric;
    delivered integer[];
BEGIN
    FOR d IN 1..10 LOOP
        SELECT no_o_id INTO o FROM new_order WHERE no_w_id = w AND no_d_id = d
        ORDER BY no_o_id LIMIT 1 FOR UPDATE;
        IF NOT FOUND THEN
            PERFORM nextval('skipped_districts');
            CONTINUE;
        END IF;
        DELETE FROM new_order WHERE no_w_id = w AND no_d_id = d AND no_o_id = o;
        UPDATE orders SET o_carrier_id = carrier WHERE o_w_id = w AND o_d_id = d AND o_id = o
        RETURNING o_c_id INTO STRICT c;
        WITH sent AS (
            UPDATE order_line SET ol_delivery_d = now()
            WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = o RETURNING ol_amount
        ) SELECT sum(ol_amount) INTO owed FROM sent;
        UPDATE customer SET c_balance = c_balance + owed, c_delivery_cnt = c_delivery_cnt + 1
        WHERE c_w_id = w AND c_d_id = d AND c_id = c;
        delivered[d] := o;
    END LOOP;
    RETURN delivered;
END $$;

-- How many items of a district's last 20 orders are running out.
CREATE FUNCTION stock_level(w integer, d integer, threshold integer)
RETURNS bigint STABLE LANGUAGE plpgsql AS $$
DECLARE
    coming integer;
BEGIN
    SELECT d_next_o_id INTO STRICT coming FROM district WHERE d_w_id = w AND d_id = d;
    -- As a join, it may be planned as a scan of the warehouse's whole stock.
    RETURN (
        SELECT count(*) FROM (
            SELECT DISTINCT ol_i_id FROM order_line
            WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id >= coming - 20 AND ol_o_id < coming
            OFFSET 0
        ) sold
        WHERE (SELECT s_quantity FROM stock WHERE s_w_id = w AND s_i_id = ol_i_id) < threshold
    );
END $$;
