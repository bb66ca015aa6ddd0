import { BlockList } from "node:net";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createAddressGuard } from "../../../../src/services/caller/outbound/address-guard.js";
import { failureOf, httpTarget, testFetcher } from "./targets.js";

// The IANA special-purpose registries entry by entry, with multicast and retired blocks.
const SPECIAL_V4 = `0.0.0.0/8 0.0.0.0/32 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16
  172.16.0.0/12 192.0.0.0/24 192.0.0.0/29 192.0.0.8/32 192.0.0.9/32 192.0.0.10/32 192.0.0.170/32
  192.0.0.171/32 192.0.2.0/24 192.31.196.0/24 192.52.193.0/24 192.88.99.0/24 192.88.99.2/32
  192.168.0.0/16 192.175.48.0/24 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 240.0.0.0/4
  255.255.255.255/32 224.0.0.0/4 168.63.129.16/32`.split(/\s+/);
const SPECIAL_V6 = `::1/128 ::/128 ::/96 ::ffff:0:0:0/96 64:ff9b:1::/48 100::/64 100:0:0:1::/64
  2001::/23 2001::/32 2001:1::1/128 2001:1::2/128 2001:1::3/128 2001:2::/48 2001:3::/32
  2001:4:112::/48 2001:10::/28 2001:20::/28 2001:30::/28 2001:db8::/32 2002::/16
  2620:4f:8000::/48 3fff::/20 5f00::/16 fc00::/7 fe80::/10 fec0::/10 ff00::/8`.split(/\s+/);

const byDefault = createAddressGuard([]);
const seeded = { seed: 3, numRuns: 50 };

const v4 = (value: bigint) => [24n, 16n, 8n, 0n].map((shift) => (value >> shift) & 255n).join(".");
const v6 = (value: bigint) => value.toString(16).padStart(32, "0").match(/.{4}/g).join(":");

function bounds(block: string): { min: bigint; max: bigint } {
  const [base, bits] = block.split("/");
  const [head, tail = []] = base.split("::").map((part) => part.split(":").filter(Boolean));
  const min = base.includes(".")
    ? base.split(".").reduce((sum, part) => sum * 256n + BigInt(part), 0n)
    : [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail].reduce(
        (sum, part) => sum * 65_536n + BigInt(`0x${part}`),
        0n,
      );
  return { min, max: min + 2n ** BigInt((base.includes(".") ? 32 : 128) - Number(bits)) - 1n };
}

function forAddressesIn(block: string, check: (value: bigint) => void) {
  const { min, max } = bounds(block);
  fc.assert(
    fc.property(fc.bigInt({ min, max }), (value) => void check(value)),
    { ...seeded, examples: [[min], [max]] },
  );
}

describe("the guard's ranges", () => {
  test.each(SPECIAL_V4)("refuse %s, also inside an IPv6 address", (block) => {
    forAddressesIn(block, (value) => {
      const forms = [
        v4(value),
        `::ffff:${v4(value)}`,
        v6((0xffffn << 32n) | value),
        `::${v4(value)}`,
        `64:ff9b::${v4(value)}`,
        v6((0x2002n << 112n) | (value << 80n)),
        v6((0x2001n << 112n) | (value ^ 0xffffffffn)),
        `2600::5efe:${v4(value)}`,
        `2600::200:5efe:${v4(value)}`,
      ];
      expect(forms.filter(byDefault)).toEqual([]);
    });
  });

  test.each(SPECIAL_V6)("refuse %s", (block) => {
    forAddressesIn(block, (value) => expect(byDefault(v6(value))).toBe(false));
  });

  test("allow every other IPv4 address, up to the edge of each block", () => {
    const special = new BlockList();
    for (const block of SPECIAL_V4)
      special.addSubnet(block.split("/")[0], Number(block.split("/")[1]));
    const edges = SPECIAL_V4.map(bounds).flatMap(({ min, max }) => [min - 1n, max + 1n]);
    const examples = edges.map((edge) => [BigInt.asUintN(32, edge)] as [bigint]);
    fc.assert(
      fc.property(fc.bigInt(bounds("0.0.0.0/0")), (value) => {
        const verdicts = ["", "::ffff:", "64:ff9b::"].map((prefix) =>
          byDefault(prefix + v4(value)),
        );
        expect(verdicts).toEqual(Array(3).fill(!special.check(v4(value))));
      }),
      { ...seeded, numRuns: 1000, examples },
    );
  });

  test.each(["2001:200::/23", "2001:db9::/32", "2400::/12", "2606:4700::/32", "2a00::/12"])(
    "allow %s",
    (block) => {
      forAddressesIn(block, (value) => expect(byDefault(v6(value))).toBe(true));
    },
  );

  test.each([
    ["10.1.0.0/16", "10.1.255.255", true],
    ["10.1.0.0/16", "::ffff:10.1.0.1", true],
    ["10.1.0.0/16", "10.2.0.0", false],
    ["10.1.0.0/16", "64:ff9b::10.1.0.1", false],
    ["10.1.0.0/16", "::10.1.0.1", false],
    ["::ffff:10.1.0.0/112", "10.1.0.1", true],
    ["127.0.0.1", "127.0.0.1", true],
    ["127.0.0.1", "127.0.0.2", false],
    ["::1", "0:0:0:0:0:0:0:1", true],
    ["::1", "127.0.0.1", false],
    ["::/0", "::ffff:127.0.0.1", false],
    ["0.0.0.0/0", "::1", false],
    ["fe80::/10", "fe80::1%eth0", false],
    ["0.0.0.0/0", "not an address", false],
  ])("with %s listed, %s is allowed: %s", (range, address, allowed) => {
    expect(createAddressGuard([range])(address)).toBe(allowed);
  });
});

describe("the guard, on loopback", () => {
  const refused = { code: "permission_denied", reason: "ADDRESS_NOT_ALLOWED" };
  const sayOk = (_, reply) => reply.end("ok");

  test.each([
    "127.0.0.1",
    "localhost",
    "127.1",
    "2130706433",
    "0x7f.1",
    "0177.0.0.1",
    "[::1]",
    "[::ffff:127.0.0.1]",
    "①②⑦.0.0.1",
  ])("refuses %s without connecting", async (host) => {
    const target = await httpTarget(sayOk);
    const error = await failureOf(testFetcher({ allow: [] })(`http://${host}:${target.port}`));
    expect(error).toMatchObject(refused);
    expect(error.message).toContain("CALLER_ALLOW_CIDRS");
    await testFetcher()(target.url);
    expect(target.connections).toBe(1);
  });

  // Only Linux answers on all of 127.0.0.0/8 without set-up.
  describe.runIf(process.platform === "linux")("with a second address", () => {
    test("refuses a redirect to it", async () => {
      const inner = await httpTarget(sayOk, { host: "127.0.0.2" });
      const outer = await httpTarget((_, reply) =>
        reply.writeHead(302, { location: inner.url }).end(),
      );
      expect(await failureOf(testFetcher()(outer.url))).toMatchObject(refused);
      expect([outer.connections, inner.connections]).toEqual([1, 0]);
    });

    test("dials the answer that it checked, when a name changes its answer", async () => {
      const allowed = await httpTarget((_, reply) => reply.setHeader("connection", "close").end());
      const inner = await httpTarget(sayOk, { host: "127.0.0.2", port: allowed.port });
      const answers = [["127.0.0.1"], ["127.0.0.2"], ["127.0.0.2", "127.0.0.1"]];
      const call = testFetcher({ resolver: async () => answers.shift() });
      const url = `http://shifty.test:${allowed.port}`;

      expect((await call(url)).statusCode).toBe(200);
      const error = await failureOf(call(url));
      expect(error).toMatchObject(refused);
      expect(error.message).not.toContain("127.0.0.2");
      expect((await call(url)).statusCode).toBe(200);
      expect([allowed.connections, inner.connections]).toEqual([2, 0]);
    });
  });
});
