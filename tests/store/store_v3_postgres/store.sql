-- pg_dump --inserts --no-owner --no-privileges of a store of version 3, less psql's commands.
SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA twinpath;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE twinpath.connections (
    id text NOT NULL COLLATE pg_catalog."C",
    record text NOT NULL,
    checksum bigint NOT NULL
);
CREATE TABLE twinpath.facts (
    name text NOT NULL,
    value text NOT NULL
);
CREATE TABLE twinpath.histories (
    id text NOT NULL COLLATE pg_catalog."C",
    record text NOT NULL,
    checksum bigint NOT NULL
);
CREATE TABLE twinpath.requests (
    place bigint NOT NULL,
    request_id text NOT NULL,
    fingerprint text NOT NULL,
    outcome text NOT NULL,
    connection_id text NOT NULL
);
CREATE TABLE twinpath.twinpath (
    version integer NOT NULL,
    term bigint NOT NULL,
    commits bigint NOT NULL
);
INSERT INTO twinpath.connections VALUES ('both', '{"number":1,"demand":{"source":"A","destination":"B","protection":"shared"},"layout":{"carrier":[["A","C","B"],["AC","BC"],0],"on_backup":true,"home":[["A","B"],["AB"],0],"home_reserved":true},"confirmed":true,"created":1798191022.7322092,"expires":null,"stream_scoped":false,"request_id":"connect once","fingerprint":"2d5c8bd087783eca","ports":{"A":"SRG1-PP1","B":"entrée 2"}}', 2682942735);
INSERT INTO twinpath.connections VALUES ('one', '{"number":2,"demand":{"source":"C","destination":"D","protection":"dedicated"},"layout":{"carrier":[["C","D"],["CD"],0],"standby":[["C","A","D"],["AC","DA"],1]},"confirmed":true,"created":1798191022.742548,"expires":null,"stream_scoped":false,"request_id":"FDZkyQk1WFNveO2g","fingerprint":"d2ce5774ff1a4d23","labels":{"tier":"1"},"ports":{"D":"SRG1-PP1"}}', 2681056768);
INSERT INTO twinpath.connections VALUES ('none', '{"number":3,"demand":{"source":"A","destination":"C","protection":"none"},"layout":{"carrier":[["A","C"],["AC"],2]},"confirmed":true,"created":1798191022.7539368,"expires":null,"stream_scoped":false,"request_id":"Zxc6N26uLpoF1nwx","fingerprint":"e309cda27f837093"}', 3579090002);
INSERT INTO twinpath.facts VALUES ('fibres', '[[["AB", "A", "B", "[null, 1.0, [], null]"], ["BC", "B", "C", "[null, 1.0, [], null]"], ["CD", "C", "D", "[null, 1.0, [], null]"], ["DA", "D", "A", "[null, 1.0, [], null]"], ["AC", "A", "C", "[null, 1.0, [], null]"]], []]');
INSERT INTO twinpath.facts VALUES ('connections', '[1798191022517, 3]');
INSERT INTO twinpath.facts VALUES ('links', '[["AB", ["A", "B"], false]]');
INSERT INTO twinpath.facts VALUES ('counters', '[3, 11, 1798191022517]');
INSERT INTO twinpath.facts VALUES ('lineage', '[[0, 0], [1798191022517, 7]]');
INSERT INTO twinpath.histories VALUES ('both', '{"number":1,"entries":[[1798191022.7399676,"up","set up",false],[1798191022.7782416,"down","AB failed; switching over",false],[1798191022.7808459,"degraded","switched to backup",false]]}', 3696771432);
INSERT INTO twinpath.histories VALUES ('one', '{"number":2,"entries":[[1798191022.7495933,"up","set up",false]]}', 3366808776);
INSERT INTO twinpath.histories VALUES ('none', '{"number":3,"entries":[[1798191022.7610612,"up","set up",false]]}', 1354475241);
INSERT INTO twinpath.requests VALUES (1, 'connect once', '2d5c8bd087783eca', 'routed', 'both');
INSERT INTO twinpath.requests VALUES (2, 'FDZkyQk1WFNveO2g', 'd2ce5774ff1a4d23', 'routed', 'one');
INSERT INTO twinpath.requests VALUES (3, 'Zxc6N26uLpoF1nwx', 'e309cda27f837093', 'routed', 'none');
INSERT INTO twinpath.requests VALUES (4, 'blocked once', 'ca8518eeab99697c', 'port_in_use', '');
INSERT INTO twinpath.twinpath VALUES (3, 1, 7);
ALTER TABLE ONLY twinpath.connections
    ADD CONSTRAINT connections_pkey PRIMARY KEY (id);
ALTER TABLE ONLY twinpath.facts
    ADD CONSTRAINT facts_pkey PRIMARY KEY (name);
ALTER TABLE ONLY twinpath.histories
    ADD CONSTRAINT histories_pkey PRIMARY KEY (id);
ALTER TABLE ONLY twinpath.requests
    ADD CONSTRAINT requests_pkey PRIMARY KEY (place);
