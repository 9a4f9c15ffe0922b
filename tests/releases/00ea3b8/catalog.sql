CREATE TABLE public.access_keys (
    id text NOT NULL COLLATE pg_catalog."C",
    label text NOT NULL,
    read_only boolean NOT NULL,
    buckets json NOT NULL,
    created_at double precision NOT NULL,
    revoked_at double precision
);
CREATE TABLE public.alembic_version (
    version_num character varying(32) NOT NULL
);
CREATE TABLE public.alerts (
    number bigint NOT NULL,
    document text NOT NULL
);
CREATE TABLE public.bodies (
    id bytea NOT NULL,
    state text NOT NULL,
    expires_at double precision
);
CREATE TABLE public.buckets (
    id bytea NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    profile text NOT NULL,
    "grouping" text NOT NULL,
    tag_key_id bytea NOT NULL,
    tagged_blocks bigint NOT NULL,
    created_at double precision NOT NULL,
    object_count bigint NOT NULL,
    size bigint NOT NULL,
    extras text
);
CREATE TABLE public.cluster (
    id bytea NOT NULL,
    sequence bigint NOT NULL,
    master_key_id bytea NOT NULL,
    token_salt bytea NOT NULL,
    default_profile text NOT NULL,
    tag_key_id bytea NOT NULL,
    tagged_blocks bigint NOT NULL,
    hold text,
    segment_count bigint DEFAULT '0'::bigint NOT NULL,
    auditor text,
    auditor_until double precision,
    auditor_term bigint DEFAULT '0'::bigint NOT NULL
);
CREATE TABLE public.counters (
    name text NOT NULL,
    label text NOT NULL,
    value bigint NOT NULL
);
CREATE TABLE public.extents (
    body_id bytea NOT NULL,
    start bigint NOT NULL,
    segment_id bytea NOT NULL,
    "offset" integer NOT NULL,
    length integer NOT NULL
);
CREATE TABLE public.fragments (
    segment_id bytea NOT NULL,
    number integer NOT NULL,
    generation integer NOT NULL,
    node_id bytea NOT NULL,
    state text NOT NULL,
    size bigint DEFAULT '0'::bigint NOT NULL
);
CREATE TABLE public.grants (
    id text NOT NULL COLLATE pg_catalog."C",
    bucket text NOT NULL,
    label text NOT NULL,
    created_at double precision NOT NULL,
    expires_at double precision NOT NULL,
    revoked_at double precision
);
CREATE TABLE public.histories (
    node_id bytea NOT NULL,
    fault_count bigint NOT NULL,
    score double precision NOT NULL,
    fault_at double precision,
    away_since double precision,
    alerted boolean NOT NULL
);
CREATE TABLE public.jobs (
    kind text NOT NULL,
    subject_id bytea NOT NULL,
    subject text NOT NULL,
    after bytea NOT NULL,
    left_out bigint NOT NULL,
    moved_bytes bigint NOT NULL,
    share_done double precision NOT NULL,
    waiting_for text,
    started_at double precision NOT NULL,
    finished_at double precision
);
CREATE TABLE public.joined_parts (
    body_id bytea NOT NULL,
    number integer NOT NULL,
    start bigint NOT NULL,
    size bigint NOT NULL,
    digests json NOT NULL
);
CREATE TABLE public.logs (
    body_id bytea NOT NULL,
    base_bytes bigint NOT NULL,
    page_count integer NOT NULL,
    page_bytes bigint NOT NULL,
    oldest_at double precision NOT NULL,
    retry_at double precision NOT NULL
);
CREATE TABLE public.monitor (
    id integer NOT NULL,
    pins text NOT NULL,
    pass_period_s double precision NOT NULL,
    report_number bigint NOT NULL,
    report_digest text
);
CREATE TABLE public.nodes (
    id bytea NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    url text NOT NULL,
    zone text NOT NULL,
    state text DEFAULT 'active'::text NOT NULL,
    fragment_count bigint DEFAULT '0'::bigint NOT NULL,
    held_bytes bigint DEFAULT '0'::bigint NOT NULL
);
CREATE TABLE public.objects (
    bucket_id bytea NOT NULL,
    key bytea NOT NULL,
    body_id bytea NOT NULL,
    size bigint NOT NULL,
    etag text NOT NULL,
    content_type text NOT NULL,
    metadata json NOT NULL,
    modified_at double precision NOT NULL,
    extras text
);
CREATE TABLE public.pages (
    body_id bytea NOT NULL,
    number integer NOT NULL,
    "offset" bigint NOT NULL,
    removed bigint NOT NULL,
    start bigint NOT NULL,
    length bigint NOT NULL,
    created_at double precision NOT NULL
);
CREATE TABLE public.parts (
    upload_id text NOT NULL COLLATE pg_catalog."C",
    number integer NOT NULL,
    body_id bytea NOT NULL,
    size bigint NOT NULL,
    digests json NOT NULL,
    modified_at double precision NOT NULL
);
CREATE TABLE public.passes (
    name text NOT NULL,
    after bytea,
    started_at double precision NOT NULL
);
CREATE TABLE public.pins (
    id bytea NOT NULL,
    body_id bytea NOT NULL,
    expires_at double precision NOT NULL
);
CREATE TABLE public.receipts (
    id bytea NOT NULL,
    fingerprint bytea NOT NULL,
    reply text NOT NULL,
    expires_at double precision NOT NULL
);
CREATE TABLE public.repairs (
    segment_id bytea NOT NULL,
    margin integer NOT NULL,
    groups integer NOT NULL,
    faulty json NOT NULL,
    suspects json NOT NULL,
    lost boolean NOT NULL,
    attempts integer NOT NULL,
    noticed_at double precision NOT NULL,
    due_at double precision NOT NULL
);
CREATE TABLE public.reports (
    id text NOT NULL COLLATE pg_catalog."C",
    number bigint,
    finished_at double precision,
    summary text NOT NULL,
    document text NOT NULL
);
CREATE TABLE public.samples (
    kind text NOT NULL,
    number bigint NOT NULL,
    amount double precision NOT NULL,
    since double precision NOT NULL
);
CREATE TABLE public.segments (
    id bytea NOT NULL,
    bucket_id bytea NOT NULL,
    header bytea NOT NULL,
    stored_bytes bigint NOT NULL,
    generation integer NOT NULL,
    audited boolean NOT NULL,
    checked_at double precision NOT NULL,
    mended_at double precision NOT NULL,
    sequence bigint DEFAULT '0'::bigint NOT NULL
);
CREATE TABLE public.snapshots (
    id bytea NOT NULL,
    body_id bytea,
    sequence bigint,
    taken_at double precision NOT NULL,
    size bigint DEFAULT '0'::bigint NOT NULL,
    object_count bigint DEFAULT '0'::bigint NOT NULL
);
CREATE TABLE public.sparse (
    segment_id bytea NOT NULL
);
CREATE TABLE public.tunings (
    number bigint NOT NULL,
    document text NOT NULL
);
CREATE TABLE public.uploads (
    id text NOT NULL COLLATE pg_catalog."C",
    bucket_id bytea NOT NULL,
    key bytea NOT NULL,
    place bytea NOT NULL,
    plan text NOT NULL,
    created_at double precision NOT NULL,
    touched_at double precision NOT NULL
);
INSERT INTO public.access_keys VALUES ('NACREUVXUGFGXU2SJ6UB', 'reader', true, '["scans"]', 1797738702.295214, NULL);
INSERT INTO public.access_keys VALUES ('NACRE4A6ZW63G2ZK6FBQ', 'gone', false, 'null', 1797738702.328698, 1797738702.336034);
INSERT INTO public.alembic_version VALUES ('0004');
INSERT INTO public.bodies VALUES ('\xee31300dc7f1c6002754d5d97025664e', 'kept', NULL);
INSERT INTO public.bodies VALUES ('\x0b5bf7102cafa2652be0ab4a30414b5e', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x189c574f11b51d3f397cc50b6b2743b1', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x3267f14c3d169f4310ae1d89e4dbc99b', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x336b91675386e88d1658cf8ccc623368', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x33e8d3d15cc28e3c66e2c9482848b905', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x3659968f59e7b6b16d370b1c968e3f51', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x3692e101c6527c6f8155b0ae555e3968', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x46e97436905f39e8a397d5a4348ae118', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x58d53a9010d2359e6ce72662cd89babb', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x5c3708a3ac1f9d8985028eae51851e29', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x62c7d4c6419027080a2c86375d0ec29d', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x71910e9fbccf02231388b089754c44bc', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x8a49e2364b374b8a91d4d51aa7f35b6e', 'live', NULL);
INSERT INTO public.bodies VALUES ('\x949618ee68dbb2aab1d719cffb5eee08', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xa0a308c2d738589775a74ae35eae5e97', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xa32658d0e6f23dcebaab7d39de67ee01', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xa4039df72e752e8a57129339cb1f547c', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xa6e4a0a0c690af9c824bc237b6350c57', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xb22e8b17287f72218d1aa19a2a66c611', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xc02c4c058213ea1e6461628603511233', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xc7f1e478f65339125542a5fe202eb011', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xca223d0cdda2e57c1c0de82b2e4295b9', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xcd8a83063bce147aba087d79cbc294ec', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xcfb6042400fd7c9aa74ce5cb0ddd3370', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xcffa102f35605ccd90c98215edab0165', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xd2dc95fba1881f3afb6d2827ca873bed', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xd397ba0c167e3a33c18de71edd6cb954', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xd4b3e8c38917efdfdfcb328b8624ce49', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xfcbe0010c5668b1b5a0dfd537ea82a8e', 'live', NULL);
INSERT INTO public.bodies VALUES ('\xff371cd96eeb18a643ffc71c503f9ab2', 'live', NULL);
INSERT INTO public.buckets VALUES ('\x7c8438a9df788a51b3f6719772d8284e', 'scans', 'rs:4+2', 'shell', '\x91ebb368028d0cde', 87, 1797738699.1005821, 21, 396448, '{"tags":{"owner":"lab"}}');
INSERT INTO public.buckets VALUES ('\x57f659641f337600fff0b18415a2927f', 'copies', 'copies:3', 'shell', '\x73784d8e3bb41545', 12, 1797738699.403077, 2, 24677, NULL);
INSERT INTO public.buckets VALUES ('\xd11ecaf85bfba2cae74d7c3ae9b4aa2c', 'xor', 'xor:2', 'linear', '\xf9fa10babc055852', 11, 1797738699.5491457, 2, 49254, NULL);
INSERT INTO public.buckets VALUES ('\xd10f4f683871ab07bfa6fcb6e63b81fb', 'pqrs', 'pqrs:2', 'shell', '\xcba98c7107df022f', 38, 1797738699.7057552, 2, 131175, NULL);
INSERT INTO public.buckets VALUES ('\xfea94b2c5f03e10058c9d33149e2aad0', 'array', 'array:3+2', 'linear', '\xd679e23959e31892', 8, 1797738699.896753, 2, 32872, NULL);
INSERT INTO public.cluster VALUES ('\xc066a2ea63fcd81b7f7df77169770ca3', 88, '\x8b7fdb1a1dd6f1bc', '\xd627119b298256178fe193c738302884', 'rs:4+2', '\xca171ec993fe8852', 162, NULL, 23, NULL, 1797738692.813567, 1);
INSERT INTO public.counters VALUES ('pages_patched', '', 4);
INSERT INTO public.counters VALUES ('bytes_rewritten', '', 1006);
INSERT INTO public.counters VALUES ('audits', 'intact', 2);
INSERT INTO public.counters VALUES ('audit_covered_bytes', '', 1644724);
INSERT INTO public.counters VALUES ('audit_transferred_bytes', '', 503987);
INSERT INTO public.counters VALUES ('faults', 'corrupt', 1);
INSERT INTO public.counters VALUES ('groups_damaged', '', 1);
INSERT INTO public.counters VALUES ('groups_recovered', '', 1);
INSERT INTO public.counters VALUES ('audits', 'repaired', 1);
INSERT INTO public.extents VALUES ('\x0b5bf7102cafa2652be0ab4a30414b5e', 0, '\x18e2d8ede1ad8d64e1ebdbdf4d1646b3', 0, 196613);
INSERT INTO public.extents VALUES ('\x189c574f11b51d3f397cc50b6b2743b1', 0, '\x54e39c9da6cc6b3133d73e5aa0b26f4e', 0, 49154);
INSERT INTO public.extents VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 0, '\xe84b3caa6fd57e7874ec46a0cd83f2d9', 0, 1000);
INSERT INTO public.extents VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 1000, '\xd6d2d4b3050a8a11ac855b23451de04b', 0, 8);
INSERT INTO public.extents VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 1008, '\xe6854ce5824ff9f8da90d2b3d5071771', 0, 3);
INSERT INTO public.extents VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 1011, '\x70b6b6f28e0a5eb94db4374b99543624', 0, 3);
INSERT INTO public.extents VALUES ('\x3267f14c3d169f4310ae1d89e4dbc99b', 0, '\xaf1d7e71310b5e41e4983e104de7bfef', 0, 10);
INSERT INTO public.extents VALUES ('\x336b91675386e88d1658cf8ccc623368', 0, '\x4fc2fb0e5be7b3d0311badc3da0a0da4', 0, 131075);
INSERT INTO public.extents VALUES ('\x33e8d3d15cc28e3c66e2c9482848b905', 0, '\xc3a7c6fb176d3bf6ff19d02092a21493', 300, 50);
INSERT INTO public.extents VALUES ('\x3659968f59e7b6b16d370b1c968e3f51', 0, '\xc3a7c6fb176d3bf6ff19d02092a21493', 400, 50);
INSERT INTO public.extents VALUES ('\x3692e101c6527c6f8155b0ae555e3968', 0, '\xfe3585c533808138b30ffdc58eec32dc', 50, 50);
INSERT INTO public.extents VALUES ('\x46e97436905f39e8a397d5a4348ae118', 0, '\xfbbed6d3bcdd95e053a7c8a2d8ae80fd', 0, 300);
INSERT INTO public.extents VALUES ('\x58d53a9010d2359e6ce72662cd89babb', 0, '\xc36ac8076b076517c3cf9609f7f4b255', 0, 100);
INSERT INTO public.extents VALUES ('\x5c3708a3ac1f9d8985028eae51851e29', 0, '\x169e7775d4120f5d24734d0ddbd54534', 0, 32772);
INSERT INTO public.extents VALUES ('\x62c7d4c6419027080a2c86375d0ec29d', 0, '\xfe3585c533808138b30ffdc58eec32dc', 0, 50);
INSERT INTO public.extents VALUES ('\x71910e9fbccf02231388b089754c44bc', 0, '\x67c959d4acd258e07e410407cbb6cc6b', 0, 24577);
INSERT INTO public.extents VALUES ('\x8a49e2364b374b8a91d4d51aa7f35b6e', 0, '\x8c078cd2f81ab0ce03d7886744ee67c6', 0, 100);
INSERT INTO public.extents VALUES ('\xa0a308c2d738589775a74ae35eae5e97', 0, '\xfe3585c533808138b30ffdc58eec32dc', 100, 50);
INSERT INTO public.extents VALUES ('\xa32658d0e6f23dcebaab7d39de67ee01', 0, '\xc3a7c6fb176d3bf6ff19d02092a21493', 250, 50);
INSERT INTO public.extents VALUES ('\xa4039df72e752e8a57129339cb1f547c', 0, '\xb04c937ac7897fe0182ee37c930bd360', 0, 100);
INSERT INTO public.extents VALUES ('\xa6e4a0a0c690af9c824bc237b6350c57', 0, '\xc3a7c6fb176d3bf6ff19d02092a21493', 200, 50);
INSERT INTO public.extents VALUES ('\xb22e8b17287f72218d1aa19a2a66c611', 0, '\xc3a7c6fb176d3bf6ff19d02092a21493', 50, 50);
INSERT INTO public.extents VALUES ('\xc02c4c058213ea1e6461628603511233', 0, '\xc7f7f0aa2837041cfd7290a08e2228a8', 0, 100);
INSERT INTO public.extents VALUES ('\xc7f1e478f65339125542a5fe202eb011', 0, '\xc3a7c6fb176d3bf6ff19d02092a21493', 350, 50);
INSERT INTO public.extents VALUES ('\xca223d0cdda2e57c1c0de82b2e4295b9', 0, '\xc3a7c6fb176d3bf6ff19d02092a21493', 150, 50);
INSERT INTO public.extents VALUES ('\xcd8a83063bce147aba087d79cbc294ec', 0, '\x73333936b27a92683e7345a17d9701b5', 0, 10280);
INSERT INTO public.extents VALUES ('\xcd8a83063bce147aba087d79cbc294ec', 10280, '\x8f8ad6b4928e982e1b6474a429064d7c', 0, 303);
INSERT INTO public.extents VALUES ('\xcfb6042400fd7c9aa74ce5cb0ddd3370', 0, '\x4edccc72d47e914ab256ce715839e8bf', 0, 1006);
INSERT INTO public.extents VALUES ('\xcffa102f35605ccd90c98215edab0165', 0, '\x2b05c91e816c3ec9c05aa2b012ac2bce', 0, 13);
INSERT INTO public.extents VALUES ('\xd2dc95fba1881f3afb6d2827ca873bed', 0, '\x21f657057a324a6b50c97e57a67e20d9', 0, 100);
INSERT INTO public.extents VALUES ('\xd397ba0c167e3a33c18de71edd6cb954', 0, '\x18e2d8ede1ad8d64e1ebdbdf4d1646b3', 0, 196613);
INSERT INTO public.extents VALUES ('\xd4b3e8c38917efdfdfcb328b8624ce49', 0, '\xc3a7c6fb176d3bf6ff19d02092a21493', 0, 50);
INSERT INTO public.extents VALUES ('\xfcbe0010c5668b1b5a0dfd537ea82a8e', 0, '\xc3a7c6fb176d3bf6ff19d02092a21493', 100, 50);
INSERT INTO public.extents VALUES ('\xff371cd96eeb18a643ffc71c503f9ab2', 0, '\xfbcf8ff1c46aaa8e876175349591b3f2', 0, 200);
INSERT INTO public.fragments VALUES ('\x169e7775d4120f5d24734d0ddbd54534', 0, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 11182);
INSERT INTO public.fragments VALUES ('\x169e7775d4120f5d24734d0ddbd54534', 1, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'placed', 11182);
INSERT INTO public.fragments VALUES ('\x169e7775d4120f5d24734d0ddbd54534', 2, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 11182);
INSERT INTO public.fragments VALUES ('\x169e7775d4120f5d24734d0ddbd54534', 3, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 11182);
INSERT INTO public.fragments VALUES ('\x169e7775d4120f5d24734d0ddbd54534', 4, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 11182);
INSERT INTO public.fragments VALUES ('\x18e2d8ede1ad8d64e1ebdbdf4d1646b3', 0, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 49896);
INSERT INTO public.fragments VALUES ('\x18e2d8ede1ad8d64e1ebdbdf4d1646b3', 1, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 49896);
INSERT INTO public.fragments VALUES ('\x18e2d8ede1ad8d64e1ebdbdf4d1646b3', 2, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 49896);
INSERT INTO public.fragments VALUES ('\x18e2d8ede1ad8d64e1ebdbdf4d1646b3', 3, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'placed', 49896);
INSERT INTO public.fragments VALUES ('\x18e2d8ede1ad8d64e1ebdbdf4d1646b3', 4, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 49896);
INSERT INTO public.fragments VALUES ('\x18e2d8ede1ad8d64e1ebdbdf4d1646b3', 5, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 49896);
INSERT INTO public.fragments VALUES ('\x21f657057a324a6b50c97e57a67e20d9', 0, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 448);
INSERT INTO public.fragments VALUES ('\x21f657057a324a6b50c97e57a67e20d9', 1, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 448);
INSERT INTO public.fragments VALUES ('\x21f657057a324a6b50c97e57a67e20d9', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 448);
INSERT INTO public.fragments VALUES ('\x2b05c91e816c3ec9c05aa2b012ac2bce', 0, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'placed', 254);
INSERT INTO public.fragments VALUES ('\x2b05c91e816c3ec9c05aa2b012ac2bce', 1, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 254);
INSERT INTO public.fragments VALUES ('\x2b05c91e816c3ec9c05aa2b012ac2bce', 2, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 254);
INSERT INTO public.fragments VALUES ('\x4edccc72d47e914ab256ce715839e8bf', 0, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 1246);
INSERT INTO public.fragments VALUES ('\x4edccc72d47e914ab256ce715839e8bf', 1, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 1246);
INSERT INTO public.fragments VALUES ('\x4edccc72d47e914ab256ce715839e8bf', 2, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 1246);
INSERT INTO public.fragments VALUES ('\x4fc2fb0e5be7b3d0311badc3da0a0da4', 0, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 66476);
INSERT INTO public.fragments VALUES ('\x4fc2fb0e5be7b3d0311badc3da0a0da4', 1, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 66476);
INSERT INTO public.fragments VALUES ('\x4fc2fb0e5be7b3d0311badc3da0a0da4', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 66476);
INSERT INTO public.fragments VALUES ('\x4fc2fb0e5be7b3d0311badc3da0a0da4', 3, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 66476);
INSERT INTO public.fragments VALUES ('\x54e39c9da6cc6b3133d73e5aa0b26f4e', 0, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 25026);
INSERT INTO public.fragments VALUES ('\x54e39c9da6cc6b3133d73e5aa0b26f4e', 1, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 25026);
INSERT INTO public.fragments VALUES ('\x54e39c9da6cc6b3133d73e5aa0b26f4e', 2, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 25026);
INSERT INTO public.fragments VALUES ('\x67c959d4acd258e07e410407cbb6cc6b', 0, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 25026);
INSERT INTO public.fragments VALUES ('\x67c959d4acd258e07e410407cbb6cc6b', 1, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 25026);
INSERT INTO public.fragments VALUES ('\x67c959d4acd258e07e410407cbb6cc6b', 2, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 25026);
INSERT INTO public.fragments VALUES ('\x70b6b6f28e0a5eb94db4374b99543624', 0, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'placed', 254);
INSERT INTO public.fragments VALUES ('\x70b6b6f28e0a5eb94db4374b99543624', 1, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 254);
INSERT INTO public.fragments VALUES ('\x70b6b6f28e0a5eb94db4374b99543624', 2, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 254);
INSERT INTO public.fragments VALUES ('\x73333936b27a92683e7345a17d9701b5', 0, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 10526);
INSERT INTO public.fragments VALUES ('\x73333936b27a92683e7345a17d9701b5', 1, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 10526);
INSERT INTO public.fragments VALUES ('\x73333936b27a92683e7345a17d9701b5', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 10526);
INSERT INTO public.fragments VALUES ('\x8c078cd2f81ab0ce03d7886744ee67c6', 0, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 350);
INSERT INTO public.fragments VALUES ('\x8c078cd2f81ab0ce03d7886744ee67c6', 1, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 350);
INSERT INTO public.fragments VALUES ('\x8f8ad6b4928e982e1b6474a429064d7c', 0, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 542);
INSERT INTO public.fragments VALUES ('\x8f8ad6b4928e982e1b6474a429064d7c', 1, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 542);
INSERT INTO public.fragments VALUES ('\x8f8ad6b4928e982e1b6474a429064d7c', 2, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 542);
INSERT INTO public.fragments VALUES ('\xaf1d7e71310b5e41e4983e104de7bfef', 0, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 254);
INSERT INTO public.fragments VALUES ('\xaf1d7e71310b5e41e4983e104de7bfef', 1, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 254);
INSERT INTO public.fragments VALUES ('\xaf1d7e71310b5e41e4983e104de7bfef', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 254);
INSERT INTO public.fragments VALUES ('\xb04c937ac7897fe0182ee37c930bd360', 0, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 350);
INSERT INTO public.fragments VALUES ('\xb04c937ac7897fe0182ee37c930bd360', 1, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 350);
INSERT INTO public.fragments VALUES ('\xb04c937ac7897fe0182ee37c930bd360', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 350);
INSERT INTO public.fragments VALUES ('\xb1e9b1d4b82ad6673bf5312d99ed904b', 0, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xb1e9b1d4b82ad6673bf5312d99ed904b', 1, 0, '\xb10a88d842e65e6281169c901d13c752', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xb1e9b1d4b82ad6673bf5312d99ed904b', 2, 0, '\x095341870c15e9214a2d94a3685af223', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xc36ac8076b076517c3cf9609f7f4b255', 0, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 350);
INSERT INTO public.fragments VALUES ('\xc36ac8076b076517c3cf9609f7f4b255', 1, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 350);
INSERT INTO public.fragments VALUES ('\xc36ac8076b076517c3cf9609f7f4b255', 2, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'placed', 350);
INSERT INTO public.fragments VALUES ('\xc3a7c6fb176d3bf6ff19d02092a21493', 0, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 702);
INSERT INTO public.fragments VALUES ('\xc3a7c6fb176d3bf6ff19d02092a21493', 1, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 702);
INSERT INTO public.fragments VALUES ('\xc3a7c6fb176d3bf6ff19d02092a21493', 2, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 702);
INSERT INTO public.fragments VALUES ('\xc50c826a9d81de5bd5626da10ceecbd0', 0, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'dead', 1246);
INSERT INTO public.fragments VALUES ('\xc50c826a9d81de5bd5626da10ceecbd0', 1, 0, '\x095341870c15e9214a2d94a3685af223', 'dead', 1246);
INSERT INTO public.fragments VALUES ('\xc50c826a9d81de5bd5626da10ceecbd0', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'dead', 1246);
INSERT INTO public.fragments VALUES ('\xc7f7f0aa2837041cfd7290a08e2228a8', 0, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 350);
INSERT INTO public.fragments VALUES ('\xc7f7f0aa2837041cfd7290a08e2228a8', 1, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 350);
INSERT INTO public.fragments VALUES ('\xc7f7f0aa2837041cfd7290a08e2228a8', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 350);
INSERT INTO public.fragments VALUES ('\xd6d2d4b3050a8a11ac855b23451de04b', 0, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 254);
INSERT INTO public.fragments VALUES ('\xd6d2d4b3050a8a11ac855b23451de04b', 1, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 254);
INSERT INTO public.fragments VALUES ('\xd6d2d4b3050a8a11ac855b23451de04b', 2, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'placed', 254);
INSERT INTO public.fragments VALUES ('\xda40552e24c01b5b16ac5bd4283b5133', 0, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xda40552e24c01b5b16ac5bd4283b5133', 1, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xda40552e24c01b5b16ac5bd4283b5133', 2, 0, '\x095341870c15e9214a2d94a3685af223', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xdba3b562ee09f79b03be6ad715e8f4bf', 0, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xdba3b562ee09f79b03be6ad715e8f4bf', 1, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xdba3b562ee09f79b03be6ad715e8f4bf', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xe6854ce5824ff9f8da90d2b3d5071771', 0, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 254);
INSERT INTO public.fragments VALUES ('\xe6854ce5824ff9f8da90d2b3d5071771', 1, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'placed', 254);
INSERT INTO public.fragments VALUES ('\xe6854ce5824ff9f8da90d2b3d5071771', 2, 0, '\xb99a029b7ac7fb9d23171008da7e3103', 'placed', 254);
INSERT INTO public.fragments VALUES ('\xe84b3caa6fd57e7874ec46a0cd83f2d9', 0, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 1246);
INSERT INTO public.fragments VALUES ('\xe84b3caa6fd57e7874ec46a0cd83f2d9', 1, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'placed', 1246);
INSERT INTO public.fragments VALUES ('\xe84b3caa6fd57e7874ec46a0cd83f2d9', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 1246);
INSERT INTO public.fragments VALUES ('\xf8284dbdc77bc36b4a2f2b63cb7c4f1a', 0, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xf8284dbdc77bc36b4a2f2b63cb7c4f1a', 1, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xf8284dbdc77bc36b4a2f2b63cb7c4f1a', 2, 0, '\xb10a88d842e65e6281169c901d13c752', 'dead', 254);
INSERT INTO public.fragments VALUES ('\xfbbed6d3bcdd95e053a7c8a2d8ae80fd', 0, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 542);
INSERT INTO public.fragments VALUES ('\xfbbed6d3bcdd95e053a7c8a2d8ae80fd', 1, 0, '\x095341870c15e9214a2d94a3685af223', 'placed', 542);
INSERT INTO public.fragments VALUES ('\xfbbed6d3bcdd95e053a7c8a2d8ae80fd', 2, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 542);
INSERT INTO public.fragments VALUES ('\xfbcf8ff1c46aaa8e876175349591b3f2', 0, 0, '\xb10a88d842e65e6281169c901d13c752', 'placed', 446);
INSERT INTO public.fragments VALUES ('\xfbcf8ff1c46aaa8e876175349591b3f2', 1, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 446);
INSERT INTO public.fragments VALUES ('\xfbcf8ff1c46aaa8e876175349591b3f2', 2, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 446);
INSERT INTO public.fragments VALUES ('\xfe3585c533808138b30ffdc58eec32dc', 0, 0, '\x3b4100d0b52ab10cd1c2de24cedfc448', 'placed', 398);
INSERT INTO public.fragments VALUES ('\xfe3585c533808138b30ffdc58eec32dc', 1, 0, '\x2d366f0f69f3820291dc23ab792a56b5', 'placed', 398);
INSERT INTO public.fragments VALUES ('\xfe3585c533808138b30ffdc58eec32dc', 2, 0, '\x2f76bafb01b6ac98875f7895bddb9ea2', 'placed', 398);
INSERT INTO public.grants VALUES ('1ead6f50fcd62994f8e25be1aaefe16e', 'xor', 'gone', 1797738702.3549, 1800330703, 1797738702.5099704);
INSERT INTO public.grants VALUES ('d608e79c57f039919b4a3792a50755aa', 'scans', 'archive', 1797738702.584913, 1800330703, NULL);
INSERT INTO public.histories VALUES ('\x3b4100d0b52ab10cd1c2de24cedfc448', 1, 1, 1797738703.183046, NULL, false);
INSERT INTO public.joined_parts VALUES ('\x46e97436905f39e8a397d5a4348ae118', 1, 0, 300, '{"MD5": "tjG2Foc8yfu1pfE9sXEz7A==", "SHA256": "z5Rj74u391+UKoyCJKrMfi25qRXO1MpLn5qJzhUvccA="}');
INSERT INTO public.logs VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 1000, 4, 14, 1797738700.7331538, 0);
INSERT INTO public.monitor VALUES (1, '{"period_s":77.0,"threshold_bytes":null}', 604800, 3, 'd7b7393dda87f8b6a8eb08d709faab68e7e5307f7485e86cea572a5a40bda452');
INSERT INTO public.nodes VALUES ('\x2d366f0f69f3820291dc23ab792a56b5', 'node-1', 'http://127.0.0.1:40171', 'local', 'active', 12, 90934);
INSERT INTO public.nodes VALUES ('\x3b4100d0b52ab10cd1c2de24cedfc448', 'node-2', 'http://127.0.0.1:41659', 'local', 'active', 12, 120370);
INSERT INTO public.nodes VALUES ('\x2f76bafb01b6ac98875f7895bddb9ea2', 'node-3', 'http://127.0.0.1:37949', 'local', 'active', 9, 64088);
INSERT INTO public.nodes VALUES ('\x095341870c15e9214a2d94a3685af223', 'node-4', 'http://127.0.0.1:42099', 'local', 'active', 11, 167286);
INSERT INTO public.nodes VALUES ('\xb99a029b7ac7fb9d23171008da7e3103', 'node-5', 'http://127.0.0.1:43901', 'local', 'active', 12, 190490);
INSERT INTO public.nodes VALUES ('\xb10a88d842e65e6281169c901d13c752', 'node-6', 'http://127.0.0.1:45685', 'local', 'active', 18, 194126);
INSERT INTO public.objects VALUES ('\x57f659641f337600fff0b18415a2927f', '\x6c61726765', '\x71910e9fbccf02231388b089754c44bc', 24577, '"af464e6a48004f74893321b8d552de2d"', 'image/tiff', '{"site": "N\u00f8rd"}', 1797738699.481451, '{"checksum":{"algorithm":"CRC64NVME","value":"Dr7hDn6ub0s="}}');
INSERT INTO public.objects VALUES ('\x57f659641f337600fff0b18415a2927f', '\x736d616c6c', '\x58d53a9010d2359e6ce72662cd89babb', 100, '"7bd98a9e4a2015bc4d5961d04198d527"', 'application/octet-stream', '{}', 1797738699.526354, '{"checksum":{"algorithm":"CRC64NVME","value":"pQ75YKEoL0Q="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x636f7079', '\x0b5bf7102cafa2652be0ab4a30414b5e', 196613, '"bb20d3e6b9c3fc5b8b0981562ab4d956"', 'image/tiff', '{"site": "N\u00f8rd"}', 1797738701.055495, '{"checksum":{"algorithm":"CRC64NVME","value":"Nf/bQV4i8kw="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x656d707479', '\x949618ee68dbb2aab1d719cffb5eee08', 0, '"d41d8cd98f00b204e9800998ecf8427e"', 'application/octet-stream', '{}', 1797738700.028466, '{"checksum":{"algorithm":"CRC64NVME","value":"AAAAAAAAAAA="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x6c61726765', '\xd397ba0c167e3a33c18de71edd6cb954', 196613, '"bb20d3e6b9c3fc5b8b0981562ab4d956"', 'image/tiff', '{"site": "N\u00f8rd"}', 1797738699.268715, '{"checksum":{"algorithm":"CRC64NVME","value":"Nf/bQV4i8kw="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x6d756c746970617274', '\x46e97436905f39e8a397d5a4348ae118', 300, '"ef80650fc45605098a507ca8bde417e0-1"', 'binary/octet-stream', '{}', 1797738701.226986, '{"checksum":{"algorithm":"SHA256","value":"HMYKMPxwx3HiktALoay9dqrpIZwqAJSozv+cetEqTTE=","type":"COMPOSITE"},"part_count":1}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x6f64642f2e2e2f636166c3a920f09fa6aa253246275c', '\x3267f14c3d169f4310ae1d89e4dbc99b', 10, '"28e12349b93c6e5596a5cfe333116b0c"', 'application/octet-stream', '{}', 1797738700.088429, '{"checksum":{"algorithm":"CRC64NVME","value":"EYKWNOIihGo="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f30', '\xd4b3e8c38917efdfdfcb328b8624ce49', 50, '"51bde91540156a3da7d51645418a8b03"', 'application/octet-stream', '{}', 1797738702.023596, '{"checksum":{"algorithm":"CRC64NVME","value":"jHqJoEq1AjA="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f31', '\xb22e8b17287f72218d1aa19a2a66c611', 50, '"12567e4a7289719b88d1baadc2f82ed8"', 'application/octet-stream', '{}', 1797738702.024264, '{"checksum":{"algorithm":"CRC64NVME","value":"P/sKG1hfby0="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f3130', '\x3692e101c6527c6f8155b0ae555e3968', 50, '"a593407921284eb63268e2bf34b472a6"', 'application/octet-stream', '{}', 1797738702.046684, '{"checksum":{"algorithm":"CRC64NVME","value":"TJraobY+rD4="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f3131', '\xa0a308c2d738589775a74ae35eae5e97', 50, '"55d6a8d66979eaa8a326a1cd33213bc3"', 'application/octet-stream', '{}', 1797738702.047023, '{"checksum":{"algorithm":"CRC64NVME","value":"j4llF0Tj504="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f32', '\xfcbe0010c5668b1b5a0dfd537ea82a8e', 50, '"a7c818f9ebb02ce75d8458161ae29bee"', 'application/octet-stream', '{}', 1797738702.024629, '{"checksum":{"algorithm":"CRC64NVME","value":"k7h9jjbdDNU="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f33', '\xca223d0cdda2e57c1c0de82b2e4295b9', 50, '"55aa12f176bae086bee4df27351f67c7"', 'application/octet-stream', '{}', 1797738702.025642, '{"checksum":{"algorithm":"CRC64NVME","value":"XgdO/Tdv4rY="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f34', '\xa6e4a0a0c690af9c824bc237b6350c57', 50, '"1e65d3a2e72a754adc04012464e4be4c"', 'application/octet-stream', '{}', 1797738702.026103, '{"checksum":{"algorithm":"CRC64NVME","value":"uXSVQIKXZ+A="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f35', '\xa32658d0e6f23dcebaab7d39de67ee01', 50, '"acf28519f9cb28328bee9b7e50cb8f06"', 'application/octet-stream', '{}', 1797738702.026498, '{"checksum":{"algorithm":"CRC64NVME","value":"2woAoeDKp9U="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f36', '\x33e8d3d15cc28e3c66e2c9482848b905', 50, '"2a2b12e08b6ebae7efe5887ea2619b97"', 'application/octet-stream', '{}', 1797738702.026844, '{"checksum":{"algorithm":"CRC64NVME","value":"DCjjPDbf7tw="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f37', '\xc7f1e478f65339125542a5fe202eb011', 50, '"801bb74a898f841901d65cf740725705"', 'application/octet-stream', '{}', 1797738702.027154, '{"checksum":{"algorithm":"CRC64NVME","value":"fMkHUOVcfNM="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f38', '\x3659968f59e7b6b16d370b1c968e3f51', 50, '"9107bff0e9e2fa0eafb66dfe966fff46"', 'application/octet-stream', '{}', 1797738702.035922, '{"checksum":{"algorithm":"CRC64NVME","value":"55vc8uqegKk="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x7061636b2f39', '\x62c7d4c6419027080a2c86375d0ec29d', 50, '"ec158ce3179feea7fd724c3e5b2eeef9"', 'application/octet-stream', '{}', 1797738702.04608, '{"checksum":{"algorithm":"CRC64NVME","value":"ZgC1K4/x0Fw="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x70617463686564', '\xcfb6042400fd7c9aa74ce5cb0ddd3370', 1006, '"2093926d65c562a08688eebbb602ba8e-1"', 'application/octet-stream', '{}', 1797738700.354005, '{}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x70656e64696e67', '\x2bdb20d5f5b51127c3901c826a18447d', 1006, '"c1eb8b3a9279507d9c65fddfa9d5a06d-1"', 'application/octet-stream', '{}', 1797738700.882826, '{}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x736d616c6c', '\xa4039df72e752e8a57129339cb1f547c', 100, '"365c1acd7fee66e65d21525ec454b006"', 'application/octet-stream', '{}', 1797738699.382015, '{"checksum":{"algorithm":"CRC64NVME","value":"3rI3SjxriqI="}}');
INSERT INTO public.objects VALUES ('\x7c8438a9df788a51b3f6719772d8284e', '\x746167676564', '\xff371cd96eeb18a643ffc71c503f9ab2', 200, '"726ca9183b1d095968af442bf25dbdf5"', 'binary/octet-stream', '{}', 1797738700.962856, '{"headers":{"cache-control":"max-age=60","content-language":"de"},"tags":{"a":"1","b":"2"},"checksum":{"algorithm":"CRC32","value":"YglpXg=="}}');
INSERT INTO public.objects VALUES ('\xd10f4f683871ab07bfa6fcb6e63b81fb', '\x6c61726765', '\x336b91675386e88d1658cf8ccc623368', 131075, '"c5b74a57969810b2eae411c609aecb5e"', 'image/tiff', '{"site": "N\u00f8rd"}', 1797738699.790417, '{"checksum":{"algorithm":"CRC64NVME","value":"rz5l1wN+xog="}}');
INSERT INTO public.objects VALUES ('\xd10f4f683871ab07bfa6fcb6e63b81fb', '\x736d616c6c', '\xd2dc95fba1881f3afb6d2827ca873bed', 100, '"187b2ee30e0c3140a6692a84de4b1aef"', 'application/octet-stream', '{}', 1797738699.868717, '{"checksum":{"algorithm":"CRC64NVME","value":"wgQSMb7dGgg="}}');
INSERT INTO public.objects VALUES ('\xd11ecaf85bfba2cae74d7c3ae9b4aa2c', '\x6c61726765', '\x189c574f11b51d3f397cc50b6b2743b1', 49154, '"2852291f5ff4131fd3e41affb485ded5"', 'image/tiff', '{"site": "N\u00f8rd"}', 1797738699.60829, '{"checksum":{"algorithm":"CRC64NVME","value":"61jaMsQ6VkY="}}');
INSERT INTO public.objects VALUES ('\xd11ecaf85bfba2cae74d7c3ae9b4aa2c', '\x736d616c6c', '\x8a49e2364b374b8a91d4d51aa7f35b6e', 100, '"1f9c823b1f1b57ebf86727dd54158cce"', 'application/octet-stream', '{}', 1797738699.662852, '{"checksum":{"algorithm":"CRC64NVME","value":"hPFd7WHqV0M="}}');
INSERT INTO public.objects VALUES ('\xfea94b2c5f03e10058c9d33149e2aad0', '\x6c61726765', '\x5c3708a3ac1f9d8985028eae51851e29', 32772, '"e3ef6506f7e2c048a1d218e44ee0ba69"', 'image/tiff', '{"site": "N\u00f8rd"}', 1797738699.962163, '{"checksum":{"algorithm":"CRC64NVME","value":"BcNDmslND6g="}}');
INSERT INTO public.objects VALUES ('\xfea94b2c5f03e10058c9d33149e2aad0', '\x736d616c6c', '\xc02c4c058213ea1e6461628603511233', 100, '"228ed54b5992b1ee0c1099069b83acf3"', 'application/octet-stream', '{}', 1797738700.015751, '{"checksum":{"algorithm":"CRC64NVME","value":"mhaWkThE1pI="}}');
INSERT INTO public.pages VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 0, 10, 0, 1000, 8, 1797738700.7331538);
INSERT INTO public.pages VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 1, 108, 3, 1008, 3, 1797738700.8030994);
INSERT INTO public.pages VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 2, 0, 5, 1008, 0, 1797738700.8030994);
INSERT INTO public.pages VALUES ('\x2bdb20d5f5b51127c3901c826a18447d', 3, 1003, 0, 1011, 3, 1797738700.8943841);
INSERT INTO public.parts VALUES ('066308a8bd3574436603d4f793b9961ff554c14b81b231', 2, '\xcffa102f35605ccd90c98215edab0165', 13, '{"MD5": "bxdbGN9gqL7p1/H9XrWHQg==", "CRC32": "dxak5g==", "CRC64NVME": "x4vJ8W4kR6U=", "SHA256": "j01nJ0Siwmj6HMsP6UzX3lnFZfJEDVEVSNFSdQyx0YY="}', 1797738702.1786911);
INSERT INTO public.receipts VALUES ('\xe10841706f8795f38c92b692a96412671c05928b17d5a942ae0abb787cdb2a89', '\xbd949506de780648611871f81190b55d478326372e168c61eaf31928b62a2c7c', '{"bucket":"scans","key":"patched","size":1008,"etag":"\"4e234d6fd2857e083dd301362cbad6ee-1\"","content_type":"application/octet-stream","metadata":{},"modified_at":"2026-12-20T03:51:40.236398Z"}', 1797825100.2597177);
INSERT INTO public.receipts VALUES ('\xab441860537a1c7a87beb29618d5e105b677f220089b4bb17d8b12010c0b8ae2', '\x714fa7c819b9734bf47878fa92d5f11128a31a02c3ee2a1ad371ccc0133034f8', '{"bucket":"scans","key":"patched","size":1003,"etag":"\"c9230fb8b4ce744da49462d999d30c11-1\"","content_type":"application/octet-stream","metadata":{},"modified_at":"2026-12-20T03:51:40.323784Z"}', 1797825100.328792);
INSERT INTO public.receipts VALUES ('\x897495d5cd7cb0fe79e92d9c03c541989fa92f9b3bffd29dcdab33b5dfc92634', '\x43fa677f13f84a03f17b3ffa7b95864fc68081320b3c80ea7068e425c4df7f26', '{"bucket":"scans","key":"patched","size":1006,"etag":"\"2093926d65c562a08688eebbb602ba8e-1\"","content_type":"application/octet-stream","metadata":{},"modified_at":"2026-12-20T03:51:40.354005Z"}', 1797825100.3573916);
INSERT INTO public.receipts VALUES ('\xdb573d86ba335ecab707d1c588857adde3dc6d8ecdeb6124bc5313bc997e536e', '\xbd949506de780648611871f81190b55d478326372e168c61eaf31928b62a2c7c', '{"bucket":"scans","key":"pending","size":1008,"etag":"\"747d0ce1ea444914e37cc053088611e0-1\"","content_type":"application/octet-stream","metadata":{},"modified_at":"2026-12-20T03:51:40.731589Z"}', 1797825100.7395322);
INSERT INTO public.receipts VALUES ('\x76340d08c0a27af5541ea52f78fb68bbe46cbf4938a2a4d894d628b9575e4c79', '\x714fa7c819b9734bf47878fa92d5f11128a31a02c3ee2a1ad371ccc0133034f8', '{"bucket":"scans","key":"pending","size":1003,"etag":"\"05660c4cfe64b7656968c85db8da02e0-1\"","content_type":"application/octet-stream","metadata":{},"modified_at":"2026-12-20T03:51:40.801551Z"}', 1797825100.8168263);
INSERT INTO public.receipts VALUES ('\x214d6254b6ae6c76111aa8ad32f8c92f8733b5d8ceb55527628758be5017d4c0', '\x43fa677f13f84a03f17b3ffa7b95864fc68081320b3c80ea7068e425c4df7f26', '{"bucket":"scans","key":"pending","size":1006,"etag":"\"c1eb8b3a9279507d9c65fddfa9d5a06d-1\"","content_type":"application/octet-stream","metadata":{},"modified_at":"2026-12-20T03:51:40.882826Z"}', 1797825100.9008894);
INSERT INTO public.receipts VALUES ('\x626dd86d83d5db03a4d55475d56efe06feb3d4a23724db45de353f03770d1aa9', '\xbbb4eefe4f3b3b330cdcd2070c90f11a85fec72a74bb6522e81301bd7144bd74', '[{"bucket":"scans","key":"multipart","size":300,"etag":"\"ef80650fc45605098a507ca8bde417e0-1\"","content_type":"binary/octet-stream","metadata":{},"modified_at":"2026-12-20T03:51:41.226986Z"},{"headers":{},"tags":{},"checksum":{"algorithm":"SHA256","value":"HMYKMPxwx3HiktALoay9dqrpIZwqAJSozv+cetEqTTE=","type":"COMPOSITE"},"part_count":1}]', 1797825101.2318094);
INSERT INTO public.reports VALUES ('20261220-035142-9de45f9a4', 1, 1797738702.86019, '{"id":"20261220-035142-9de45f9a4","number":1,"origin":"request","scope":"scans","bucket":"scans","key":null,"coverage":0.5,"repair":true,"started_at":"2026-12-20T03:51:42.646725Z","finished_at":"2026-12-20T03:51:42.860190Z","verdict":"intact","bytes_covered":56544,"bytes_transferred":55248,"finding_count":0}', '{"id":"20261220-035142-9de45f9a4","number":1,"origin":"request","scope":"scans","bucket":"scans","key":null,"coverage":0.5,"repair":true,"started_at":"2026-12-20T03:51:42.646725Z","finished_at":"2026-12-20T03:51:42.860190Z","verdict":"intact","bytes_covered":56544,"bytes_transferred":55248,"finding_count":0,"version":1,"cluster_id":"c066a2ea63fcd81b7f7df77169770ca3","method":"Each node proved possession of the challenged blocks, by a fresh random combination of them and of their audit and grant tags. It also signed them under a fresh random α, and the signatures of each group were checked to form a codeword. Suspect blocks were fetched.","detection":[{"damaged_share":0.05555555555555555,"damaged_groups":1,"chance":0.5},{"damaged_share":0.1111111111111111,"damaged_groups":2,"chance":0.75}],"bytes_proved":51216,"segments_checked":7,"tags_checked":0,"findings":[],"objects_lost":[],"notes":["As a sample, it left about 50% of the bytes unchecked."],"previous":null,"signer":"bbfe31a668ddf4f7d49b5f8080efcc60b4595365da11ee13b962fedcca5f16a3","signature":"9fa2b05091eb2b1a9ab9e1fa474ea25b2b150fb4f1736129b9697a91ba365b0a59c40bfc0d27d89f26109179fb02361e5c0e54275648b619d6cb9bd5bb5a3206"}');
INSERT INTO public.reports VALUES ('20261220-035142-e7623cfd0', 2, 1797738703.240241, '{"id":"20261220-035142-e7623cfd0","number":2,"origin":"request","scope":"the whole cluster","bucket":null,"key":null,"coverage":1.0,"repair":true,"started_at":"2026-12-20T03:51:42.947747Z","finished_at":"2026-12-20T03:51:43.240241Z","verdict":"repaired","bytes_covered":794090,"bytes_transferred":245595,"finding_count":1}', '{"id":"20261220-035142-e7623cfd0","number":2,"origin":"request","scope":"the whole cluster","bucket":null,"key":null,"coverage":1.0,"repair":true,"started_at":"2026-12-20T03:51:42.947747Z","finished_at":"2026-12-20T03:51:43.240241Z","verdict":"repaired","bytes_covered":794090,"bytes_transferred":245595,"finding_count":1,"version":1,"cluster_id":"c066a2ea63fcd81b7f7df77169770ca3","method":"Each node proved possession of the challenged blocks, by a fresh random combination of them and of their audit and grant tags. It also signed them under a fresh random α, and the signatures of each group were checked to form a codeword. Suspect blocks were fetched.","detection":[],"bytes_proved":765952,"segments_checked":21,"tags_checked":0,"findings":[{"node":"node-2","kind":"corrupt","bucket":"pqrs","key":"large","repaired":true,"blamed":true,"segment":"4fc2fb0e5be7b3d0311badc3da0a0da4","fragment":3,"generation":0,"groups":[[1,1]],"detail":"The node reports bytes that do not match their checksum."}],"objects_lost":[],"notes":[],"previous":"f08c1f8e3114dab4f2a364d95da265748015c3b910b807d14174915028ca1f85","signer":"bbfe31a668ddf4f7d49b5f8080efcc60b4595365da11ee13b962fedcca5f16a3","signature":"11a46e9ab40d24d5b55744e755cdc2f976a135d9d33a5189750c528ddc200d3e31ab89713dbebc743d04fcabf58ccf828d23f42616ed330c8ca424aadc947f07"}');
INSERT INTO public.reports VALUES ('20261220-035143-43129e965', 3, 1797738703.381644, '{"id":"20261220-035143-43129e965","number":3,"origin":"request","scope":"the whole cluster","bucket":null,"key":null,"coverage":1.0,"repair":true,"started_at":"2026-12-20T03:51:43.274729Z","finished_at":"2026-12-20T03:51:43.381644Z","verdict":"intact","bytes_covered":794090,"bytes_transferred":203144,"finding_count":0}', '{"id":"20261220-035143-43129e965","number":3,"origin":"request","scope":"the whole cluster","bucket":null,"key":null,"coverage":1.0,"repair":true,"started_at":"2026-12-20T03:51:43.274729Z","finished_at":"2026-12-20T03:51:43.381644Z","verdict":"intact","bytes_covered":794090,"bytes_transferred":203144,"finding_count":0,"version":1,"cluster_id":"c066a2ea63fcd81b7f7df77169770ca3","method":"Each node proved possession of the challenged blocks, by a fresh random combination of them and of their audit and grant tags. It also signed them under a fresh random α, and the signatures of each group were checked to form a codeword. Suspect blocks were fetched.","detection":[],"bytes_proved":774176,"segments_checked":21,"tags_checked":0,"findings":[],"objects_lost":[],"notes":[],"previous":"e87a7a5cdcb74670b3e743037ef12b7886e1464b83c7379abd149169483b221e","signer":"bbfe31a668ddf4f7d49b5f8080efcc60b4595365da11ee13b962fedcca5f16a3","signature":"7e04f23ea1081b4d6f61f1f576e311a837dd68df8fe90178384918b1b18b8f0bc558975452bde4219ecce68254460120f5402d73349ad1ed523f8cf46307a20a"}');
INSERT INTO public.samples VALUES ('edit', 6, 28, 1797738700.2587168);
INSERT INTO public.segments VALUES ('\x169e7775d4120f5d24734d0ddbd54534', '\xfea94b2c5f03e10058c9d33149e2aad0', '\x4e4143524546524700010003030201010000169e7775d4120f5d24734d0ddbd54534000000000000800400002ab0000000018b7fdb1a1dd6f1bcca171ec993fe8852d679e23959e318928314d43e', 55910, 0, true, 1797738703.2920537, 0, 22);
INSERT INTO public.segments VALUES ('\x18e2d8ede1ad8d64e1ebdbdf4d1646b3', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e414352454652470001000104020001000018e2d8ede1ad8d64e1ebdbdf4d1646b3000000000003000500002010000000068b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cded2f58267', 299376, 0, true, 1797738703.2920537, 0, 2);
INSERT INTO public.segments VALUES ('\x21f657057a324a6b50c97e57a67e20d9', '\xd10f4f683871ab07bfa6fcb6e63b81fb', '\x4e414352454652470001000202040001000021f657057a324a6b50c97e57a67e20d9000000000000006400000040000000018b7fdb1a1dd6f1bcca171ec993fe8852cba98c7107df022fa706b52a', 1344, 0, true, 1797738703.2920537, 0, 19);
INSERT INTO public.segments VALUES ('\x2b05c91e816c3ec9c05aa2b012ac2bce', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e41435245465247000100010102000100002b05c91e816c3ec9c05aa2b012ac2bce000000000000000d00000010000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cde109d1f83', 762, 0, true, 1797738703.2920537, 0, 63);
INSERT INTO public.segments VALUES ('\x4edccc72d47e914ab256ce715839e8bf', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e41435245465247000100010102000100004edccc72d47e914ab256ce715839e8bf00000000000003ee000003f0000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cde145d0466', 3738, 0, true, 1797738703.2920537, 0, 40);
INSERT INTO public.segments VALUES ('\x4fc2fb0e5be7b3d0311badc3da0a0da4', '\xd10f4f683871ab07bfa6fcb6e63b81fb', '\x4e41435245465247000100020404000100004fc2fb0e5be7b3d0311badc3da0a0da4000000000002000300002010000000048b7fdb1a1dd6f1bcca171ec993fe8852cba98c7107df022f31e62e7f', 265904, 0, true, 1797738703.2920537, 1797738703.1872535, 17);
INSERT INTO public.segments VALUES ('\x54e39c9da6cc6b3133d73e5aa0b26f4e', '\xd11ecaf85bfba2cae74d7c3ae9b4aa2c', '\x4e414352454652470001000102010101000054e39c9da6cc6b3133d73e5aa0b26f4e000000000000c00200002010000000038b7fdb1a1dd6f1bcca171ec993fe8852f9fa10babc055852d2d597d1', 75078, 0, true, 1797738703.2920537, 0, 12);
INSERT INTO public.segments VALUES ('\x67c959d4acd258e07e410407cbb6cc6b', '\x57f659641f337600fff0b18415a2927f', '\x4e414352454652470001000101020001000067c959d4acd258e07e410407cbb6cc6b000000000000600100002010000000038b7fdb1a1dd6f1bcca171ec993fe885273784d8e3bb415456031813d', 75078, 0, true, 1797738703.2920537, 0, 7);
INSERT INTO public.segments VALUES ('\x70b6b6f28e0a5eb94db4374b99543624', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e414352454652470001000101020001000070b6b6f28e0a5eb94db4374b99543624000000000000000300000010000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cde85645620', 762, 0, true, 1797738703.2920537, 0, 48);
INSERT INTO public.segments VALUES ('\x73333936b27a92683e7345a17d9701b5', '\x', '\x4e414352454652470001010101020001000073333936b27a92683e7345a17d9701b5000000000000282800002830000000018b7fdb1a1dd6f1bcca171ec993fe88520724b41fe4a34880d871406a', 31578, 0, false, 1797738703.6093712, 0, 84);
INSERT INTO public.segments VALUES ('\x8c078cd2f81ab0ce03d7886744ee67c6', '\xd11ecaf85bfba2cae74d7c3ae9b4aa2c', '\x4e41435245465247000100010101010100008c078cd2f81ab0ce03d7886744ee67c6000000000000006400000070000000018b7fdb1a1dd6f1bcca171ec993fe8852f9fa10babc055852d862a2d8', 700, 0, true, 1797738703.2920537, 0, 14);
INSERT INTO public.segments VALUES ('\x8f8ad6b4928e982e1b6474a429064d7c', '\x', '\x4e41435245465247000101010102000100008f8ad6b4928e982e1b6474a429064d7c000000000000012f00000130000000018b7fdb1a1dd6f1bcca171ec993fe8852c5ca458328f2381545385989', 1626, 0, false, 1797738703.6738656, 0, 86);
INSERT INTO public.segments VALUES ('\xaf1d7e71310b5e41e4983e104de7bfef', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e4143524546524700010001010200010000af1d7e71310b5e41e4983e104de7bfef000000000000000a00000010000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cde0a178c50', 762, 0, true, 1797738703.2920537, 0, 27);
INSERT INTO public.segments VALUES ('\xb04c937ac7897fe0182ee37c930bd360', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e4143524546524700010001010200010000b04c937ac7897fe0182ee37c930bd360000000000000006400000070000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cded3099ac3', 1050, 0, true, 1797738703.2920537, 0, 4);
INSERT INTO public.segments VALUES ('\xc36ac8076b076517c3cf9609f7f4b255', '\x57f659641f337600fff0b18415a2927f', '\x4e4143524546524700010001010200010000c36ac8076b076517c3cf9609f7f4b255000000000000006400000070000000018b7fdb1a1dd6f1bcca171ec993fe885273784d8e3bb41545fe3419ad', 1050, 0, true, 1797738703.2920537, 0, 9);
INSERT INTO public.segments VALUES ('\xc3a7c6fb176d3bf6ff19d02092a21493', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e4143524546524700010001010201000000c3a7c6fb176d3bf6ff19d02092a2149300000000000001c2000001d0000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cde0fd039ac', 2106, 0, true, 1797738703.2920537, 0, 58);
INSERT INTO public.segments VALUES ('\xc7f7f0aa2837041cfd7290a08e2228a8', '\xfea94b2c5f03e10058c9d33149e2aad0', '\x4e4143524546524700010003010201010000c7f7f0aa2837041cfd7290a08e2228a8000000000000006400000070000000018b7fdb1a1dd6f1bcca171ec993fe8852d679e23959e31892a39655a2', 1050, 0, true, 1797738703.2920537, 0, 24);
INSERT INTO public.segments VALUES ('\xd6d2d4b3050a8a11ac855b23451de04b', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e4143524546524700010001010200010000d6d2d4b3050a8a11ac855b23451de04b000000000000000800000010000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cdeff15d145', 762, 0, true, 1797738703.2920537, 0, 44);
INSERT INTO public.segments VALUES ('\xe6854ce5824ff9f8da90d2b3d5071771', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e4143524546524700010001010200010000e6854ce5824ff9f8da90d2b3d5071771000000000000000300000010000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cded2747ba2', 762, 0, true, 1797738703.2920537, 0, 46);
INSERT INTO public.segments VALUES ('\xe84b3caa6fd57e7874ec46a0cd83f2d9', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e4143524546524700010001010200010000e84b3caa6fd57e7874ec46a0cd83f2d900000000000003e8000003f0000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cdea3eef411', 3738, 0, true, 1797738703.2920537, 0, 42);
INSERT INTO public.segments VALUES ('\xfbbed6d3bcdd95e053a7c8a2d8ae80fd', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e4143524546524700010001010200010000fbbed6d3bcdd95e053a7c8a2d8ae80fd000000000000012c00000130000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cde77350326', 1626, 0, true, 1797738703.2920537, 0, 55);
INSERT INTO public.segments VALUES ('\xfbcf8ff1c46aaa8e876175349591b3f2', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e4143524546524700010001010200010000fbcf8ff1c46aaa8e876175349591b3f200000000000000c8000000d0000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cde2ad366bc', 1338, 0, true, 1797738703.2920537, 0, 50);
INSERT INTO public.segments VALUES ('\xfe3585c533808138b30ffdc58eec32dc', '\x7c8438a9df788a51b3f6719772d8284e', '\x4e4143524546524700010001010201000000fe3585c533808138b30ffdc58eec32dc0000000000000096000000a0000000018b7fdb1a1dd6f1bcca171ec993fe885291ebb368028d0cde5be7599b', 1194, 0, true, 1797738703.2920537, 0, 59);
INSERT INTO public.snapshots VALUES ('\xee31300dc7f1c6002754d5d97025664e', '\xcd8a83063bce147aba087d79cbc294ec', 83, 1797738703.519108, 10280, 29);
INSERT INTO public.uploads VALUES ('066308a8bd3574436603d4f793b9961ff554c14b81b231', '\x7c8438a9df788a51b3f6719772d8284e', '\x756e66696e6973686564', '\x756e66696e69736865640030363633303861386264333537343433363630336434663739336239393631666635353463313462383162323331', '{"description":{"content_type":"text/plain","metadata":{"state":"begun"}}}', 1797738702.1244047, 1797738702.1805983);
ALTER TABLE ONLY public.access_keys
    ADD CONSTRAINT access_keys_key PRIMARY KEY (id);
ALTER TABLE ONLY public.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.alerts
    ADD CONSTRAINT alerts_key PRIMARY KEY (number);
ALTER TABLE ONLY public.bodies
    ADD CONSTRAINT bodies_key PRIMARY KEY (id);
ALTER TABLE ONLY public.buckets
    ADD CONSTRAINT buckets_key PRIMARY KEY (id);
ALTER TABLE ONLY public.buckets
    ADD CONSTRAINT buckets_one_name UNIQUE (name);
ALTER TABLE ONLY public.cluster
    ADD CONSTRAINT cluster_key PRIMARY KEY (id);
ALTER TABLE ONLY public.counters
    ADD CONSTRAINT counters_key PRIMARY KEY (name, label);
ALTER TABLE ONLY public.extents
    ADD CONSTRAINT extents_key PRIMARY KEY (body_id, start);
ALTER TABLE ONLY public.fragments
    ADD CONSTRAINT fragments_key PRIMARY KEY (segment_id, number, generation);
ALTER TABLE ONLY public.grants
    ADD CONSTRAINT grants_key PRIMARY KEY (id);
ALTER TABLE ONLY public.histories
    ADD CONSTRAINT histories_key PRIMARY KEY (node_id);
ALTER TABLE ONLY public.jobs
    ADD CONSTRAINT jobs_key PRIMARY KEY (kind, subject_id);
ALTER TABLE ONLY public.joined_parts
    ADD CONSTRAINT joined_parts_key PRIMARY KEY (body_id, number);
ALTER TABLE ONLY public.logs
    ADD CONSTRAINT logs_key PRIMARY KEY (body_id);
ALTER TABLE ONLY public.monitor
    ADD CONSTRAINT monitor_key PRIMARY KEY (id);
ALTER TABLE ONLY public.nodes
    ADD CONSTRAINT nodes_key PRIMARY KEY (id);
ALTER TABLE ONLY public.nodes
    ADD CONSTRAINT nodes_one_name UNIQUE (name);
ALTER TABLE ONLY public.objects
    ADD CONSTRAINT objects_key PRIMARY KEY (bucket_id, key);
ALTER TABLE ONLY public.objects
    ADD CONSTRAINT objects_one_body_id UNIQUE (body_id);
ALTER TABLE ONLY public.pages
    ADD CONSTRAINT pages_key PRIMARY KEY (body_id, number);
ALTER TABLE ONLY public.parts
    ADD CONSTRAINT parts_key PRIMARY KEY (upload_id, number);
ALTER TABLE ONLY public.parts
    ADD CONSTRAINT parts_one_body_id UNIQUE (body_id);
ALTER TABLE ONLY public.passes
    ADD CONSTRAINT passes_key PRIMARY KEY (name);
ALTER TABLE ONLY public.pins
    ADD CONSTRAINT pins_key PRIMARY KEY (id);
ALTER TABLE ONLY public.receipts
    ADD CONSTRAINT receipts_key PRIMARY KEY (id);
ALTER TABLE ONLY public.repairs
    ADD CONSTRAINT repairs_key PRIMARY KEY (segment_id);
ALTER TABLE ONLY public.reports
    ADD CONSTRAINT reports_key PRIMARY KEY (id);
ALTER TABLE ONLY public.reports
    ADD CONSTRAINT reports_one_number UNIQUE (number);
ALTER TABLE ONLY public.samples
    ADD CONSTRAINT samples_key PRIMARY KEY (kind);
ALTER TABLE ONLY public.segments
    ADD CONSTRAINT segments_key PRIMARY KEY (id);
ALTER TABLE ONLY public.snapshots
    ADD CONSTRAINT snapshots_key PRIMARY KEY (id);
ALTER TABLE ONLY public.sparse
    ADD CONSTRAINT sparse_key PRIMARY KEY (segment_id);
ALTER TABLE ONLY public.tunings
    ADD CONSTRAINT tunings_key PRIMARY KEY (number);
ALTER TABLE ONLY public.uploads
    ADD CONSTRAINT uploads_key PRIMARY KEY (id);
CREATE INDEX bodies_by_state ON public.bodies USING btree (state, expires_at);
CREATE INDEX extents_by_segment_id ON public.extents USING btree (segment_id);
CREATE INDEX fragments_by_node ON public.fragments USING btree (node_id, state, segment_id);
CREATE INDEX grants_by_revoked_at ON public.grants USING btree (revoked_at);
CREATE INDEX logs_by_oldest_at ON public.logs USING btree (oldest_at);
CREATE INDEX pins_by_body_id ON public.pins USING btree (body_id);
CREATE INDEX receipts_by_expires_at ON public.receipts USING btree (expires_at);
CREATE INDEX repairs_by_due_at ON public.repairs USING btree (due_at);
CREATE INDEX segments_by_bucket_id ON public.segments USING btree (bucket_id, id);
CREATE INDEX segments_by_checked_at ON public.segments USING btree (checked_at);
CREATE INDEX uploads_by_bucket_id ON public.uploads USING btree (bucket_id, place);
CREATE INDEX uploads_by_touched_at ON public.uploads USING btree (touched_at);
ALTER TABLE ONLY public.extents
    ADD CONSTRAINT extents_to_bodies FOREIGN KEY (body_id) REFERENCES public.bodies(id);
ALTER TABLE ONLY public.extents
    ADD CONSTRAINT extents_to_segments FOREIGN KEY (segment_id) REFERENCES public.segments(id);
ALTER TABLE ONLY public.fragments
    ADD CONSTRAINT fragments_to_nodes FOREIGN KEY (node_id) REFERENCES public.nodes(id);
ALTER TABLE ONLY public.histories
    ADD CONSTRAINT histories_to_nodes FOREIGN KEY (node_id) REFERENCES public.nodes(id);
ALTER TABLE ONLY public.joined_parts
    ADD CONSTRAINT joined_parts_to_bodies FOREIGN KEY (body_id) REFERENCES public.bodies(id);
ALTER TABLE ONLY public.logs
    ADD CONSTRAINT logs_to_bodies FOREIGN KEY (body_id) REFERENCES public.bodies(id);
ALTER TABLE ONLY public.objects
    ADD CONSTRAINT objects_to_bodies FOREIGN KEY (body_id) REFERENCES public.bodies(id);
ALTER TABLE ONLY public.objects
    ADD CONSTRAINT objects_to_buckets FOREIGN KEY (bucket_id) REFERENCES public.buckets(id);
ALTER TABLE ONLY public.pages
    ADD CONSTRAINT pages_to_logs FOREIGN KEY (body_id) REFERENCES public.logs(body_id);
ALTER TABLE ONLY public.parts
    ADD CONSTRAINT parts_to_bodies FOREIGN KEY (body_id) REFERENCES public.bodies(id);
ALTER TABLE ONLY public.parts
    ADD CONSTRAINT parts_to_uploads FOREIGN KEY (upload_id) REFERENCES public.uploads(id);
ALTER TABLE ONLY public.pins
    ADD CONSTRAINT pins_to_bodies FOREIGN KEY (body_id) REFERENCES public.bodies(id);
ALTER TABLE ONLY public.repairs
    ADD CONSTRAINT repairs_to_segments FOREIGN KEY (segment_id) REFERENCES public.segments(id);
ALTER TABLE ONLY public.snapshots
    ADD CONSTRAINT snapshots_to_bodies FOREIGN KEY (id) REFERENCES public.bodies(id);
ALTER TABLE ONLY public.snapshots
    ADD CONSTRAINT snapshots_to_own FOREIGN KEY (body_id) REFERENCES public.bodies(id);
ALTER TABLE ONLY public.uploads
    ADD CONSTRAINT uploads_to_buckets FOREIGN KEY (bucket_id) REFERENCES public.buckets(id);
