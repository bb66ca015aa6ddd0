import { execFile, execFileSync } from "node:child_process";
import { createPrivateKey } from "node:crypto";
import { chmodSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { causeOf } from "../../src/kit/core/errors.js";
import { open } from "../kit/postgres/open.js";
import { type Authority, createAuthority } from "../support/certificates.js";
import { type PostgresServer, startPostgresServer } from "../support/postgres-server.js";
import { freePort, scratchFolder } from "../support/process.js";
import { findTool } from "../support/tools.js";

const psql = findTool("psql");
const openssl = findTool("openssl");
const PASSWORD = "s3cret p@ss:'/?";
const REPORT = `SELECT concat_ws(' ', CASE WHEN ssl THEN 'encrypted' ELSE 'cleartext' END,
  current_setting('port'), current_user, current_database(), client_dn IS NOT NULL,
  current_setting('search_path'), current_setting('work_mem'),
  nullif(nullif(current_setting('application_name'), 'psql'), '')) AS report
  FROM pg_stat_ssl WHERE pid = pg_backend_pid()`;

// In a case, <name> stands for a port or a file. Unless it says otherwise, it logs in as `app`.
type Case = [text: string, env?: Record<string, string>];

const SERVERS = ["plain", "tls", "tlsOnly", "wrongName", "wantsCert"];
const MODES = ["", "disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
const everyMode = SERVERS.flatMap((server) =>
  MODES.flatMap((mode) =>
    ["", "sslrootcert=<ca>", "sslrootcert=<otherCa>"].map(
      (root): Case => [`host=127.0.0.1 port=<${server}> ${mode && `sslmode=${mode}`} ${root}`],
    ),
  ),
);
const TARGETS = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"];
const everyTarget = TARGETS.flatMap((target) =>
  ["<standby>,<plain>", "<plain>,<standby>", "<dead>,<standby>", "<dead>,<plain>"].map(
    (ports): Case => [`host=127.0.0.1,127.0.0.1 port=${ports} target_session_attrs=${target}`],
  ),
);
const bindings = ["disable", "prefer", "require"].flatMap((binding) =>
  [
    "port=<plain>",
    "port=<tls>",
    "port=<tls> sslmode=disable",
    "port=<tls> user=trusted",
    "port=<tls> user=simple",
  ].map((rest): Case => [`host=127.0.0.1 ${rest} channel_binding=${binding}`]),
);
const TLS = "postgres://127.0.0.1:<tls>/postgres";
const CERT = "host=127.0.0.1 port=<wantsCert>";
const NO_PASSWORD = { PGPASSWORD: "" };
const others: Case[] = [
  [`${CERT} sslcert=<cert> sslkey=<key>`],
  [`${CERT} sslcert=<cert> sslkey=<key> sslmode=verify-full sslrootcert=<ca>`],
  [`${CERT} sslcert=<cert> sslkey=<lockedKey> sslpassword=phrase`],
  [`${CERT} sslcert=<cert> sslkey=<lockedKey> sslpassword=wrong`],
  [`${CERT} sslcert=<otherCert> sslkey=<otherKey>`],
  [`${CERT} sslcert=<cert> sslkey=<otherKey>`],
  [`${CERT} sslcert=<cert>`],
  [CERT, { PGSSLCERT: "<cert>", PGSSLKEY: "<key>" }],
  [`${CERT} sslmode=verify-full`, { HOME: "<home>" }],
  [`${TLS}?sslcert=<missing>`],
  [`${TLS}?sslmode=verify-full&sslrootcert=<missing>`],
  [`${TLS}?sslmode=verify-ca&sslrootcert=<empty>`],
  ...["noneRevoked", "revoked", "describedCrl"].map(
    (crl): Case => [`${TLS}?sslmode=verify-full&sslrootcert=<crlCa>&sslcrl=<${crl}>`],
  ),
  [`${TLS}?sslmode=require&sslrootcert=<crlCa>`, { PGSSLCRL: "<revoked>" }],
  ["postgres://127.0.0.1:<plain>/postgres?sslmode=", { PGSSLMODE: "require" }],
  ["postgres://127.0.0.1:<plain>/postgres?channel_binding="],
  ["postgres://127.0.0.1:<plain>/postgres?sslmode=prefer&ssl=true"],
  ["postgres://127.0.0.1:<plain>/postgres?ssl=true&sslmode=prefer"],
  ["host=127.0.0.1 port=<plain> sslmode=allow requiressl=1"],
  [`${TLS}?ssl=true`],
  ["postgres://127.0.0.1:<plain>/postgres?ssl=true"],
  ["postgres://127.0.0.1:<plain>/postgres?requiressl=1"],
  [`${TLS}?sslmode=required`],
  [`${TLS}?sslmod=require`],
  [`${TLS}?gssencmode=require`],
  [`${TLS}?gssencmode=disable&sslsni=0&keepalives=0&connect_timeout=10`],
  [`${TLS}?sslmode=require&ssl_min_protocol_version=TLSv1.3`],
  ["host=127.0.0.1 port=<tlsOnly> ssl_max_protocol_version=TLSv1.2"],
  [TLS, { PGSSLMODE: "disable" }],
  [`${TLS}?sslmode=require`, { PGSSLMODE: "disable" }],
  [TLS, { PGSSLMODE: "verify-full", PGSSLROOTCERT: "<otherCa>" }],
  [TLS, { PGSSLMODE: "disable", PGCHANNELBINDING: "require" }],
  ["host=localhost port=<tls> sslmode=verify-full sslrootcert=<ca>"],
  ["host=db.test hostaddr=127.0.0.1 port=<wrongName> sslmode=verify-full sslrootcert=<ca>"],
  ["host=db.test hostaddr=127.0.0.1 port=<tls> sslmode=verify-full sslrootcert=<ca>"],
  ["hostaddr=127.0.0.1 port=<tls>"],
  ["postgresql://", { PGHOST: "127.0.0.1", PGPORT: "<tls>", PGAPPNAME: "from env" }],
  [`postgres://app:${encodeURIComponent(PASSWORD)}@127.0.0.1:<tls>/template1`, NO_PASSWORD],
  ["postgres://simple:a?b+c@127.0.0.1:<tls>", NO_PASSWORD],
  ["postgres://127.0.0.1:<tls>?user=simple&password=a?b+c&dbname=template1", NO_PASSWORD],
  ["postgres://app:wrong@127.0.0.1:<tls>/postgres"],
  ["postgres://127.0.0.1:<tls>/absent"],
  [String.raw` host = 127.0.0.1  port=<tls> password='s3cret p@ss:\'/?' `, NO_PASSWORD],
  [String.raw`host=127.0.0.1 port=<tls> application_name=a\ b fallback_application_name=c`],
  ["host=127.0.0.1 port=<tls> password='open"],
  ["host=127.0.0.1 port=<tls> stray"],
  [`${TLS}?options=-c%20search_path%3Dsvc,public%20--work-mem%3D5MB`],
  [TLS, { PGOPTIONS: String.raw`-csearch_path=a,\ b` }],
  [`${TLS}?options=-c%20no_such_setting%3D1`],
  [TLS, NO_PASSWORD],
  [TLS, { ...NO_PASSWORD, HOME: "<home>" }],
  [`${TLS}?passfile=<passfile>`, NO_PASSWORD],
  [TLS, { ...NO_PASSWORD, PGPASSFILE: "<openPassfile>" }],
  ["service=main", { HOME: "<home>", PGPORT: "<dead>" }],
  ["service=main port=<plain>", { HOME: "<home>" }],
  ["postgres://", { PGSERVICE: "main", PGSERVICEFILE: "<home>/.pg_service.conf" }],
  ["service=absent host=127.0.0.1 port=<plain>", { HOME: "<home>" }],
  ["host=<sockets> port=<plain> sslmode=require"],
  ["postgres://app@/postgres?host=<sockets>&port=<plain>"],
  ["postgres://<encodedSockets>:<plain>/postgres"],
  ["postgres://127.0.0.1:<dead>,127.0.0.1:<standby>,localhost:<tls>/?target_session_attrs=primary"],
  ["host=127.0.0.1,127.0.0.1 port=<standby>,<tls>", { PGTARGETSESSIONATTRS: "read-write" }],
  ["host=127.0.0.1,127.0.0.1 port=<tlsOnly>,<plain> sslmode=disable"],
  ["host=127.0.0.1,127.0.0.1 port=<plain>,<tls>,<tls>"],
];

describe.skipIf(!psql || !openssl)("a connection string does what it does in psql", () => {
  const servers: Record<string, PostgresServer> = {};
  const values: Record<string, string | number> = {};
  const folder = scratchFolder();
  const cleanups: (() => unknown)[] = [() => rmSync(folder, { recursive: true })];

  function file(name: string, text: string, mode = 0o600) {
    const path = join(folder, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text, { mode });
    return path;
  }

  function revocationLists(ca: Authority, serverCertFile: string) {
    const run = (...words: string[]) =>
      execFileSync(openssl as string, words, { encoding: "utf8", stdio: "pipe" });
    const key = ca.save(ca.key);
    const config = ca.save(`[ca]\ndefault_ca=own\n[own]\ndatabase=${ca.save("")}
      default_md=sha256\ndefault_crl_days=1\n[signer]\nbasicConstraints=CA:true`);
    // The same CA, with the right to sign such lists.
    const rights = ["-clrext", "-extfile", config, "-extensions", "signer"];
    const crlCa = ca.save(run("x509", "-in", ca.certFile, "-signkey", key, ...rights));
    const asCa = ["ca", "-config", config, "-cert", crlCa, "-keyfile", key];
    const noneRevoked = ca.save(run(...asCa, "-gencrl"));
    run(...asCa, "-revoke", serverCertFile);
    const describedCrl = ca.save(run("crl", "-in", noneRevoked, "-text"));
    return { crlCa, noneRevoked, describedCrl, revoked: ca.save(run(...asCa, "-gencrl")) };
  }

  beforeAll(async () => {
    const [ca, otherCa] = [await createAuthority(), await createAuthority()];
    cleanups.push(ca.remove, otherCa.remove);
    const [tls, client, otherClient] = [await ca.issue(), await ca.issue(), await otherCa.issue()];
    chmodSync(folder, 0o777);
    const plain = await startPostgresServer({
      hba: ["host all all all scram-sha-256", "local all all scram-sha-256"],
      settings: { unix_socket_directories: folder },
    });
    servers.plain = plain;
    await plain.query(`CREATE ROLE app LOGIN PASSWORD $$${PASSWORD}$$; CREATE ROLE trusted LOGIN;
      CREATE ROLE simple LOGIN PASSWORD 'a?b+c'`);
    const hba = [
      "host all trusted all trust",
      "host all simple all password",
      "host all all all scram-sha-256",
    ];
    servers.tls = await plain.copy({ tls, hba });
    servers.tlsOnly = await plain.copy({
      tls,
      hba: ["hostssl all all all scram-sha-256"],
      settings: { ssl_min_protocol_version: "TLSv1.3" },
    });
    servers.wrongName = await plain.copy({ tls: await ca.issue(["db.test"]) });
    servers.wantsCert = await plain.copy({
      tls: { ...tls, clientCa: ca.cert },
      hba: ["hostssl all all all scram-sha-256 clientcert=verify-ca"],
    });
    servers.standby = await plain.copy({ standby: true });

    const passwords = `# comment\n*:1:*:*:no\n127.0.0.1:*:postgres:app:${PASSWORD.replace(":", "\\:")}\n`;
    const locked = {
      type: "pkcs8",
      format: "pem",
      cipher: "aes-128-cbc",
      passphrase: "phrase",
    } as const;
    file("home/.postgresql/root.crt", ca.cert);
    file(
      "home/.pg_service.conf",
      `[other]\nport=1\n[main]\n# comment\nhost=127.0.0.1\nport=${servers.tls.port}\ndbname=template1\n[last]\nuser=x\n`,
    );
    for (const [name, { port }] of Object.entries(servers)) values[name] = port;
    Object.assign(values, revocationLists(ca, tls.certFile), {
      empty: file("empty", ""),
      dead: await freePort(),
      ca: ca.certFile,
      otherCa: otherCa.certFile,
      cert: file("home/.postgresql/postgresql.crt", client.cert),
      key: file("home/.postgresql/postgresql.key", client.key),
      lockedKey: file("locked", createPrivateKey(client.key).export(locked) as string),
      otherCert: otherClient.certFile,
      otherKey: file("other", otherClient.key),
      passfile: file("home/.pgpass", passwords),
      openPassfile: file("open", passwords, 0o644),
      home: join(folder, "home"),
      missing: join(folder, "missing"),
      sockets: folder,
      encodedSockets: encodeURIComponent(folder),
    });
  });
  afterAll(async () => {
    await Promise.all(Object.values(servers).map((server) => server.stop()));
    for (const cleanup of cleanups) cleanup();
  });

  function fill([text, variables]: Case) {
    const put = (template: string) => template.replace(/<(\w+)>/g, (_, name) => `${values[name]}`);
    const env = {
      HOME: folder,
      PGSYSCONFDIR: folder,
      PGUSER: "app",
      PGDATABASE: "postgres",
      PGPASSWORD: PASSWORD,
      ...variables,
    };
    return {
      text: put(text),
      env: Object.fromEntries(Object.entries(env).map(([name, value]) => [name, put(value)])),
    };
  }

  async function ours(given: Case) {
    const { text, env } = fill(given);
    try {
      const database = open(text, env);
      const [{ report }] = await database.query<{ report: string }>(REPORT).finally(database.close);
      return report;
    } catch (error) {
      expect(causeOf(error)).not.toMatch(/s3cret|\n/);
      return "refused";
    }
  }

  async function theirs(given: Case) {
    const { text, env } = fill(given);
    return promisify(execFile)(psql as string, ["-XAtw", "-d", text, "-c", REPORT], { env }).then(
      ({ stdout }) => stdout.trim(),
      (error) => (error.code === 2 ? "refused" : Promise.reject(error)),
    );
  }

  test.each([
    ["every sslmode", everyMode],
    ["every target_session_attrs", everyTarget],
    ["channel binding", bindings],
    ["certificates, variables, files and syntax", others],
  ])(
    "%s",
    async (_, cases) => {
      const seen = new Set<string>();
      for (const given of cases) {
        const [actual, expected] = await Promise.all([ours(given), theirs(given)]);
        expect.soft(actual, JSON.stringify(given)).toBe(expected);
        seen.add(expected.split(" ")[0]);
      }
      expect([...seen]).toEqual(expect.arrayContaining(["cleartext", "refused"]));
    },
    180_000,
  );

  test("load_balance_hosts=random reaches each host, and the default only the first", async () => {
    const hosts = "host=127.0.0.1,127.0.0.1 port=<plain>,<standby>";
    const reached = new Set<string>();
    for (let tries = 0; tries < 40 && reached.size < 2; tries++) {
      reached.add(await ours([`${hosts} load_balance_hosts=random`]));
      expect(await ours([hosts])).toContain(` ${servers.plain.port} `);
    }
    const ports = [...reached].map((report) => Number(report.split(" ")[1]));
    expect(new Set(ports)).toEqual(new Set([servers.plain.port, servers.standby.port]));
  });

  test("with no host, the local socket is used, and localhost where there is none", async () => {
    expect(await ours(["port=<tls>"])).toContain(`encrypted ${servers.tls.port} `);
    const local = await startPostgresServer({
      hba: ["local all all trust"],
      settings: { unix_socket_directories: "/tmp" },
    });
    servers.local = local;
    expect(await ours([`port=${local.port} user=twotier`, NO_PASSWORD])).toContain(
      `cleartext ${local.port} twotier`,
    );
  });

  // Debian's psql is older than some of these, and the rest are pgx's or node-postgres's.
  test.each<[...Required<Case>, string]>([
    [`${TLS}?sslrootcert=system`, { SSL_CERT_FILE: "<ca>" }, "encrypted"],
    [`${TLS}?sslrootcert=system`, { SSL_CERT_FILE: "<otherCa>" }, "refused"],
    [`${TLS}?sslrootcert=system&sslmode=require`, { SSL_CERT_FILE: "<ca>" }, "refused"],
    ["host=127.0.0.1 port=<wrongName> sslrootcert=system", { SSL_CERT_FILE: "<ca>" }, "refused"],
    ["host=127.0.0.1 port=<wrongName> sslmode=verify-ca", { SSL_CERT_FILE: "<ca>" }, "refused"],
    [`${TLS}?sslmode=verify-full`, { SSL_CERT_FILE: "<ca>" }, "encrypted"],
    [`${TLS}?sslmode=require&sslnegotiation=direct`, {}, "encrypted"],
    [`${TLS}?require_auth=scram-sha-256`, {}, "encrypted"],
    [`${TLS}?require_auth=scram-sha-256&user=trusted`, {}, "refused"],
    [`${TLS}?require_auth=!password&user=simple&password=a?b+c`, {}, "refused"],
    [`${TLS}?require_auth=!md5&user=simple&password=a?b+c`, {}, "encrypted"],
    [`${TLS}?sslmode=no-verify&sslrootcert=<otherCa>`, {}, "encrypted"],
    [`${TLS}?ssl=0`, {}, "cleartext"],
    [`${TLS}?sslmode=require&uselibpqcompat=true`, {}, "encrypted"],
    [`${TLS}?sslmode=require&sslrootcert=<missing>`, {}, "refused"],
  ])("%s with %j is %s", async (text, env, outcome) => {
    expect((await ours([text, env])).split(" ")[0]).toBe(outcome);
  });
});
