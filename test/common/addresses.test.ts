import { describe, expect, it } from "vitest";
import { parseCidr, stripBrackets } from "../../src/common/addresses.js";
import { createClientFinder } from "../../src/gateway/access/client-address.js";
import { createAddressGuard } from "../../src/services/caller/outbound/address-guard.js";
import { createProxyChooser } from "../../src/services/caller/outbound/proxy.js";

// These are all pure functions. No test here opens a socket.

describe("parseCidr", () => {
  it.each([
    ["10.0.0.0/8", "10.0.0.0", 8],
    ["0.0.0.0/0", "0.0.0.0", 0],
    ["10.1.2.3", "10.1.2.3", 32],
    ["::1", "::1", 128],
    ["::ffff:10.0.0.0/104", "::ffff:10.0.0.0", 104],
  ])("reads %s", (text, address, prefixLength) => {
    expect(parseCidr(text)).toEqual({ address, prefixLength });
  });

  it.each([
    "",
    "example.com/8",
    "10.1/16",
    "10.0.0.0/",
    "10.0.0.0/33",
    "10.0.0.0/-1",
    "10.0.0.0/8/8",
    "::/129",
    "[::1]/128",
    "fe80::1%eth0/64",
  ])("rejects %j", (text) => {
    expect(parseCidr(text)).toBeUndefined();
  });
});

it("strips only a pair of brackets around the whole host", () => {
  expect(stripBrackets("[::1]")).toBe("::1");
  for (const host of ["::1", "example.com", "[::1", "[::1]:80", ""]) {
    expect(stripBrackets(host)).toBe(host);
  }
});

describe("which addresses a range matches", () => {
  function isInternalAtGateway(range, remoteAddress) {
    const find = createClientFinder({
      trustedProxies: [],
      internalCidrs: [range],
      metricsCidrs: [],
    });
    const request = { socket: { remoteAddress }, headers: {}, httpVersion: "1.1" };
    return find(request).isInternal;
  }

  it.each([
    // The range, the address, whether the caller may call it, and whether the gateway lets it in.
    ["10.0.0.0/8", "10.1.2.3", true, true],
    ["10.0.0.0/8", "172.16.0.1", false, false],
    ["10.1.2.3", "10.1.2.3", true, true],
    ["10.1.2.3", "10.1.2.4", false, false],
    ["fd00::/8", "fd00::1", true, true],
    ["0.0.0.0/0", "fd00::1", false, false],
    ["::/0", "10.1.2.3", false, false],
    ["::/0", "::ffff:10.1.2.3", false, false],
    ["10.0.0.0/8", "::ffff:10.1.2.3", true, true],
    ["10.0.0.0/8", "::ffff:a01:203", true, true],
    ["::ffff:10.0.0.0/104", "10.1.2.3", true, false],
    ["::ffff:10.0.0.0/104", "::ffff:10.1.2.3", true, false],
    ["::ffff:10.1.2.3", "10.1.2.3", true, false],
    ["::ffff:0:0/96", "10.1.2.3", false, false],
  ])("%s and %s", (range, address, mayCall, isInternal) => {
    expect(createAddressGuard([range])(address)).toBe(mayCall);
    expect(isInternalAtGateway(range, address)).toBe(isInternal);
  });

  it.each([
    ["10.0.0.0/8", "10.1.2.3", true],
    ["10.0.0.0/0008", "10.1.2.3", true],
    ["10.0.0.0/8", "[::ffff:10.1.2.3]", true],
    ["::ffff:10.0.0.0/104", "10.1.2.3", true],
    ["10.0.0.0/33", "10.0.0.0", false],
    ["10.1.2.3", "10.1.2.3", true],
    ["10.1.2.3", "[::ffff:10.1.2.3]", false],
  ])("NO_PROXY=%s and %s", (entry, host, isDirect) => {
    const proxyFor = createProxyChooser({ HTTP_PROXY: "http://proxy.test", NO_PROXY: entry });
    expect(proxyFor(new URL(`http://${host}/`)) === undefined).toBe(isDirect);
  });
});
