-- The nine tables of TPC-C (clause 1.3), with each key's columns first.

CREATE TABLE warehouse (
    w_id integer,
    w_name varchar(10),
    w_street_1 varchar(20), w_street_2 varchar(20), w_city varchar(20),
    w_state char(2), w_zip char(9),
    w_tax numeric(4, 4),
    w_ytd numeric(16, 2)
);

CREATE TABLE district (
    d_w_id integer, d_id integer,
    d_name varchar(10),
    d_street_1 varchar(20), d_street_2 varchar(20), d_city varchar(20),
    d_state char(2), d_zip char(9),
    d_tax numeric(4, 4),
    d_ytd numeric(16, 2),
    d_next_o_id integer
);

CREATE TABLE customer (
    c_w_id integer, c_d_id integer, c_id integer,
    c_first varchar(16), c_middle char(2), c_last varchar(16),
    c_street_1 varchar(20), c_street_2 varchar(20), c_city varchar(20),
    c_state char(2), c_zip char(9), c_phone char(16),
    c_since timestamp,
    c_credit char(2), c_credit_lim numeric(12, 2), c_discount numeric(4, 4),
    c_balance numeric(16, 2), c_ytd_payment numeric(16, 2),
    c_payment_cnt integer, c_delivery_cnt integer,
    c_data varchar(500)
);

CREATE TABLE history (
    h_c_w_id integer, h_c_d_id integer, h_c_id integer,
    h_w_id integer, h_d_id integer,
    h_date timestamp,
    h_amount numeric(6, 2),
    h_data varchar(24)
);

CREATE TABLE orders (
    o_w_id integer, o_d_id integer, o_id integer,
    o_c_id integer,
    o_entry_d timestamp,
    o_carrier_id integer,
    o_ol_cnt integer,
    o_all_local integer
);

CREATE TABLE new_order (no_w_id integer, no_d_id integer, no_o_id integer);

CREATE TABLE order_line (
    ol_w_id integer, ol_d_id integer, ol_o_id integer, ol_number integer,
    ol_i_id integer, ol_supply_w_id integer,
    ol_delivery_d timestamp,
    ol_quantity integer,
    ol_amount numeric(6, 2),
    ol_dist_info char(24)
);

CREATE TABLE item (
    i_id integer,
    i_im_id integer,
    i_name varchar(24),
    i_price numeric(5, 2),
    i_data varchar(50)
);

CREATE TABLE stock (
    s_w_id integer, s_i_id integer,
    s_quantity integer, s_ytd integer, s_order_cnt integer, s_remote_cnt integer,
    s_dist_01 char(24), s_dist_02 char(24), s_dist_03 char(24), s_dist_04 char(24),
    s_dist_05 char(24), s_dist_06 char(24), s_dist_07 char(24), s_dist_08 char(24),
    s_dist_09 char(24), s_dist_10 char(24),
    s_data varchar(50)
);

-- Advanced whenever a delivery finds a district with no new order.
CREATE SEQUENCE skipped_districts MINVALUE 0;

-- Every access is by key, so rough statistics will do.
SET default_statistics_target = 5;
