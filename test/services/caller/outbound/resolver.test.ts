import { createSocket } from "node:dgram";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { createSystemResolver } from "../../../../src/services/caller/outbound/resolver.js";

const [A, AAAA] = [1, 28];

/**
 * The real resolver, asking a DNS server on loopback. `zone` gives the bytes of an address, "silent"
 * for no reply, "broken" for a server failure, or undefined for an unknown name.
 */
async function setUp(zone, { hosts = "", resolvConf = "" } = {}) {
  const asked: string[] = [];
  const server = createSocket("udp4", (query, peer) => {
    const labels = [];
    let at = 12;
    for (; query[at] > 0; at += query[at] + 1)
      labels.push(query.toString("ascii", at + 1, at + 1 + query[at]));
    const [name, type] = [labels.join(".").toLowerCase(), query.readUInt16BE(at + 1)];
    if (type === A) asked.push(name);
    const entry = zone(name, type);
    if (entry === "silent") return;
    const address = entry === "broken" ? undefined : entry;
    const failure = entry === "broken" ? 0x82 : 0x83;
    const header = [
      query[0],
      query[1],
      0x81,
      address ? 0x80 : failure,
      0,
      1,
      0,
      address ? 1 : 0,
      0,
      0,
      0,
      0,
    ];
    const answer = address
      ? [0xc0, 12, 0, type, 0, 1, 0, 0, 0, 0, 0, address.length, ...address]
      : [];
    server.send(
      Buffer.from([...header, ...query.subarray(12, at + 5), ...answer]),
      peer.port,
      peer.address,
    );
  });
  await once(server.bind(0, "127.0.0.1"), "listening");
  const folder = await mkdtemp(join(tmpdir(), "twotier-resolver-"));
  await writeFile(join(folder, "hosts"), hosts);
  await writeFile(join(folder, "resolv.conf"), resolvConf);
  const { resolve, close } = createSystemResolver({
    hostsFile: join(folder, "hosts"),
    resolvConfFile: join(folder, "resolv.conf"),
    servers: [`127.0.0.1:${server.address().port}`],
  });
  onTestFinished(async () => {
    close();
    server.close();
    await rm(folder, { recursive: true });
  });
  return { resolve, asked };
}

const LOOPBACK_V4 = [127, 0, 0, 9];
const LOOPBACK_V6 = [...Array(15).fill(0), 1];

test("the hosts file and localhost need no DNS", async () => {
  const hosts = "# a comment\r\n127.0.0.5\tDB.test db # more\r\n::1 db.test\n";
  const { resolve, asked } = await setUp(() => undefined, { hosts });
  expect(await resolve("db.test.")).toEqual(["127.0.0.5", "::1"]);
  expect(await resolve("db")).toEqual(["127.0.0.5"]);
  expect(await resolve("localhost")).toEqual(["127.0.0.1", "::1"]);
  expect(asked).toEqual([]);
});

test("a name may have IPv6 only, IPv4 with a server that ignores IPv6, or nothing", async () => {
  const zone = {
    [`six.test ${AAAA}`]: LOOPBACK_V6,
    [`four.test ${A}`]: LOOPBACK_V4,
    [`four.test ${AAAA}`]: "silent",
  };
  const { resolve } = await setUp((name, type) => zone[`${name} ${type}`]);
  expect(await resolve("six.test")).toEqual(["::1"]);
  expect(await resolve("four.test")).toEqual(["127.0.0.9"]);
  expect(await resolve("none.test")).toEqual([]);
});

test("a failed IPv4 look-up fails the name only if it has no IPv6 address", async () => {
  const { resolve } = await setUp((name, type) => {
    if (type === A) return "broken";
    return name === "six.test" ? LOOPBACK_V6 : undefined;
  });
  expect(await resolve("six.test")).toEqual(["::1"]);
  await expect(resolve("none.test")).rejects.toMatchObject({ syscall: "queryA" });
});

test("search domains apply as ndots says, and never after a final dot", async () => {
  const { resolve, asked } = await setUp(
    (name, type) => (name === "api.team.two.test" && type === A ? LOOPBACK_V4 : undefined),
    { resolvConf: "search one.test two.test\noptions ndots:2\n" },
  );
  expect(await resolve("api.team")).toEqual(["127.0.0.9"]);
  expect(await resolve("api.team.")).toEqual([]);
  expect(await resolve("api.team.two.test")).toEqual(["127.0.0.9"]);
  expect([...new Set(asked)]).toEqual(["api.team.one.test", "api.team.two.test", "api.team"]);
});

test("fifty look-ups that hang do not hold up another", async () => {
  const { resolve, asked } = await setUp((name, type) => {
    if (name.startsWith("slow")) return "silent";
    return type === A ? LOOPBACK_V4 : undefined;
  });
  let settled = 0;
  const count = () => settled++;
  for (let index = 0; index < 50; index++) resolve(`slow-${index}.test`).then(count, count);
  await expect.poll(() => new Set(asked).size).toBe(50);
  expect(await resolve("quick.test")).toEqual(["127.0.0.9"]);
  expect(settled).toBe(0);
});
