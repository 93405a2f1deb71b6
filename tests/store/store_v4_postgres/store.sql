-- pg_dump --inserts --no-owner --no-privileges of a store of version 4, less psql's commands.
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
INSERT INTO twinpath.connections VALUES ('pinned', '{"number":1,"demand":{"source":"A","destination":"B","protection":"dedicated","pinned":true},"layout":{"carrier":[["A","B"],["AB"],0],"standby":[["A","D","B"],["DA","BD"],0],"former":[["A","C","B"],["AC","BC"],0]},"confirmed":true,"created":1798192656.4950893,"expires":null,"stream_scoped":false,"request_id":"YXiiCS08Pb9agjE8","fingerprint":"d7dc0de62baf5aec","given_backup":[["A","C","B"],["AC","BC"],0]}', 3706441314);
INSERT INTO twinpath.facts VALUES ('fibres', '[[["AB", "A", "B", "[null, 1.0, [], null]"], ["BC", "B", "C", "[null, 1.0, [], null]"], ["CD", "C", "D", "[null, 1.0, [], null]"], ["DA", "D", "A", "[null, 1.0, [], null]"], ["AC", "A", "C", "[null, 1.0, [], null]"], ["BD", "B", "D", "[null, 1.0, [], null]"]], []]');
INSERT INTO twinpath.facts VALUES ('reloaded', '["{\"version\": 1, \"name\": \"test\", \"wavelengths\": 4, \"nodes\": [{\"id\": \"A\"}, {\"id\": \"B\"}, {\"id\": \"C\"}, {\"id\": \"D\"}], \"links\": [{\"id\": \"AB\", \"a\": \"A\", \"b\": \"B\", \"cost\": 1}, {\"id\": \"BC\", \"a\": \"B\", \"b\": \"C\", \"cost\": 1}, {\"id\": \"CD\", \"a\": \"C\", \"b\": \"D\", \"cost\": 1}, {\"id\": \"DA\", \"a\": \"D\", \"b\": \"A\", \"cost\": 1}, {\"id\": \"AC\", \"a\": \"A\", \"b\": \"C\", \"cost\": 1}, {\"id\": \"BD\", \"a\": \"B\", \"b\": \"D\", \"cost\": 1}]}", ["1e40711d58a45847"]]');
INSERT INTO twinpath.facts VALUES ('connections', '[1798192656219, 1]');
INSERT INTO twinpath.facts VALUES ('links', '[["AC", ["A", "C"], true, ["C"]], ["BC", [], true, ["C"]], ["CD", [], true, ["", "C"]]]');
INSERT INTO twinpath.facts VALUES ('counters', '[1, 14, 1798192656219]');
INSERT INTO twinpath.facts VALUES ('lineage', '[[0, 0], [1798192656219, 8]]');
INSERT INTO twinpath.histories VALUES ('pinned', '{"number":1,"entries":[[1798192656.5035381,"up","set up",false],[1798192656.5152137,"up","its backup is on AC, which is drained",true],[1798192656.5229635,"degraded","its backup crosses AC, which is down; its backup is on AC, which is drained",false],[1798192656.5282714,"degraded","it has a new backup (the old one: AC failed)",true],[1798192656.5324845,"up","it is up again",true]]}', 4177145185);
INSERT INTO twinpath.requests VALUES (1, 'YXiiCS08Pb9agjE8', 'd7dc0de62baf5aec', 'routed', 'pinned');
INSERT INTO twinpath.twinpath VALUES (4, 1, 8);
ALTER TABLE ONLY twinpath.connections
    ADD CONSTRAINT connections_pkey PRIMARY KEY (id);
ALTER TABLE ONLY twinpath.facts
    ADD CONSTRAINT facts_pkey PRIMARY KEY (name);
ALTER TABLE ONLY twinpath.histories
    ADD CONSTRAINT histories_pkey PRIMARY KEY (id);
ALTER TABLE ONLY twinpath.requests
    ADD CONSTRAINT requests_pkey PRIMARY KEY (place);
