-- pg_dump --inserts --no-owner --no-privileges of a store that the release 5abe366 wrote, less psql's commands.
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
INSERT INTO twinpath.connections VALUES ('labelled', '{"number":1,"demand":{"source":"C","destination":"D","protection":"dedicated","avoid_links":["BD"]},"layout":{"carrier":[["C","D"],["CD"],0],"standby":[["C","E","D"],["CE","DE"],0]},"confirmed":true,"created":1798126278.0928528,"expires":null,"stream_scoped":false,"request_id":"q2pPU7HctruncxbI","fingerprint":"ae8a44260e3d3e77","labels":{"note":"it''s 100% \\ \"odd\"","team":"vidéo"}}', 150074781);
INSERT INTO twinpath.connections VALUES ('switched', '{"number":2,"demand":{"source":"A","destination":"C","protection":"shared"},"layout":{"carrier":[["A","C"],["AC"],0],"standby":[["A","D","C"],["DA","CD"],1],"home":[["A","B","C"],["AB","BC"],0],"home_reserved":true},"confirmed":true,"created":1798126278.1145902,"expires":null,"stream_scoped":false,"request_id":"connect once","fingerprint":"48e39324192c20df"}', 3919364624);
INSERT INTO twinpath.connections VALUES ('cut', '{"number":3,"demand":{"source":"A","destination":"B","protection":"shared"},"layout":{"carrier":[["A","C","B"],["AC","BC"],1],"on_backup":true,"home":[["A","B"],["AB"],1],"home_reserved":true},"confirmed":true,"created":1798126278.1699293,"expires":null,"stream_scoped":false,"request_id":"fvULWWCjRGXpO1mv","fingerprint":"fda4901368b88e21"}', 388403999);
INSERT INTO twinpath.connections VALUES ('pinned', '{"number":4,"demand":{"source":"C","destination":"E","protection":"none","pinned":true},"layout":{"carrier":[["C","D","E"],["CD","DE"],3]},"confirmed":true,"created":1798126278.1841285,"expires":null,"stream_scoped":false,"request_id":"LW3aQD63tk5xlGDE","fingerprint":"00420f27f297f933"}', 3821670638);
INSERT INTO twinpath.connections VALUES ('updated', '{"number":5,"demand":{"source":"D","destination":"E","protection":"shared","node_disjoint":true},"layout":{"carrier":[["D","E"],["DE"],1],"standby":[["D","C","E"],["CD","CE"],1],"former":[["D","A","C","E"],["DA","AC","CE"],1]},"confirmed":true,"created":1798126278.2062287,"expires":null,"stream_scoped":false,"request_id":"Gq4loe3WaLjE4Zm4","fingerprint":"ed26405b7130798e","labels":{"tier":"1"}}', 872495403);
INSERT INTO twinpath.facts VALUES ('links', '[["BD", [], true], ["AB", ["A", "B"], false], ["AE", [], true]]');
INSERT INTO twinpath.facts VALUES ('fibres', '[[["AB", "A", "B", "[null, 1.0, [], null]"], ["BC", "B", "C", "[null, 1.0, [], null]"], ["CD", "C", "D", "[null, 1.0, [], null]"], ["DA", "D", "A", "[null, 1.0, [], null]"], ["AC", "A", "C", "[null, 1.0, [], null]"], ["CE", "C", "E", "[null, 1.0, [], null]"], ["DE", "D", "E", "[null, 1.0, [], null]"], ["AE", "A", "E", "[null, 1.0, [], null]"], ["BD", "B", "D", "[null, 1.0, [], null]"]], ["BD"]]');
INSERT INTO twinpath.facts VALUES ('counters', '[6, 1000040, 1798126283086]');
INSERT INTO twinpath.histories VALUES ('labelled', '{"number":1,"entries":[[1798126278.108617,"up","set up",false],[1798126283.2848463,"up","it has all the protection it asked for",true]]}', 2344225437);
INSERT INTO twinpath.histories VALUES ('switched', '{"number":2,"entries":[[1798126278.1263092,"up","set up",false],[1798126278.1404212,"degraded","an operator switches it to its other lightpath",false],[1798126278.1460176,"up","it has all the protection it asked for",true],[1798126278.1534705,"up","its traffic has moved",true],[1798126278.3301976,"down","AB failed; switching over",false],[1798126278.336139,"degraded","switched to backup",false],[1798126278.3620534,"up","it has a new backup",true],[1798126283.2848463,"up","it has all the protection it asked for",true]]}', 1964142721);
INSERT INTO twinpath.histories VALUES ('cut', '{"number":3,"entries":[[1798126278.182081,"up","set up",false],[1798126278.3301976,"down","AB failed; switching over",false],[1798126278.3380275,"degraded","switched to backup",false],[1798126278.3620534,"up","it has a new backup",true],[1798126283.2848463,"degraded","no disjoint lightpath stands by",true]]}', 1687576120);
INSERT INTO twinpath.histories VALUES ('pinned', '{"number":4,"entries":[[1798126278.2019231,"up","set up",false],[1798126283.2848463,"up","it has all the protection it asked for",true]]}', 840966884);
INSERT INTO twinpath.histories VALUES ('updated', '{"number":5,"entries":[[1798126278.2135823,"up","set up",false],[1798126278.2313302,"up","an operator changed its protection, node disjoint, labels",false],[1798126278.2941499,"up","its backup is on AE, which is drained",true],[1798126278.3032885,"up","it has a new backup",true],[1798126278.3416123,"degraded","it lost its backup: cut took a shared channel",true],[1798126278.3620534,"up","it has a new backup",true],[1798126283.2848463,"up","it has all the protection it asked for",true]]}', 3635714205);
INSERT INTO twinpath.requests VALUES (1, 'q2pPU7HctruncxbI', 'ae8a44260e3d3e77', 'routed', 'labelled');
INSERT INTO twinpath.requests VALUES (2, 'connect once', '48e39324192c20df', 'routed', 'switched');
INSERT INTO twinpath.requests VALUES (3, 'switch once', '01f57e0b4488c595', 'changed', 'switched');
INSERT INTO twinpath.requests VALUES (4, 'fvULWWCjRGXpO1mv', 'fda4901368b88e21', 'routed', 'cut');
INSERT INTO twinpath.requests VALUES (5, 'LW3aQD63tk5xlGDE', '00420f27f297f933', 'routed', 'pinned');
INSERT INTO twinpath.requests VALUES (6, 'Gq4loe3WaLjE4Zm4', 'ed26405b7130798e', 'routed', 'updated');
INSERT INTO twinpath.requests VALUES (7, 'update once', 'b6960507802d9544', 'changed', 'updated');
INSERT INTO twinpath.requests VALUES (8, 'released since', '5153309cae9d715a', 'routed', 'gone');
INSERT INTO twinpath.requests VALUES (9, 'W0udJI4INKaPrO7R', '3c1395a904d80586', 'released', '');
INSERT INTO twinpath.requests VALUES (10, 'blocked once', '13a84f064be11758', 'link_drained', '');
INSERT INTO twinpath.twinpath VALUES (2, 2, 22);
ALTER TABLE ONLY twinpath.connections
    ADD CONSTRAINT connections_pkey PRIMARY KEY (id);
ALTER TABLE ONLY twinpath.facts
    ADD CONSTRAINT facts_pkey PRIMARY KEY (name);
ALTER TABLE ONLY twinpath.histories
    ADD CONSTRAINT histories_pkey PRIMARY KEY (id);
ALTER TABLE ONLY twinpath.requests
    ADD CONSTRAINT requests_pkey PRIMARY KEY (place);
