import { execFile, spawn } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { oddReplies } from "../services/caller/outbound/odd-replies.js";
import {
  locationExceptions,
  oddLocations,
  oddUrls,
  urlExceptions,
  utf8,
} from "../services/caller/outbound/odd-urls.js";
import {
  http2RepliesThatNeedHttp1,
  oddHttp2Replies,
  rawHttp2Target,
} from "../services/caller/outbound/raw-http2.js";
import {
  asClient,
  type Client,
  redirectTo,
  scriptedTarget,
} from "../services/caller/outbound/scripted-target.js";
import { makeCertificate, OK, testFetcher } from "../services/caller/outbound/targets.js";
import { findTool } from "../support/tools.js";
import { SEED } from "./cluster.js";
import { variedReplies } from "./reply-variations.js";

const compiler = findTool("go");
const certificate = await makeCertificate(["127.0.0.1"]);
const ours = () => asClient(testFetcher({ ca: certificate.cert }));

describe.runIf(compiler)("beside Go's client", () => {
  let go: Client;

  beforeAll(async () => {
    const folder = mkdtempSync(join(tmpdir(), "twotier-go-client-"));
    const [program, SSL_CERT_FILE] = [join(folder, "client"), join(folder, "ca.pem")];
    writeFileSync(SSL_CERT_FILE, certificate.cert);
    const source = fileURLToPath(new URL("go-client/main.go", import.meta.url));
    await promisify(execFile)(compiler, ["build", "-o", program, source], {
      env: { ...process.env, GO111MODULE: "off", CGO_ENABLED: "0", GOCACHE: join(folder, "cache") },
    });
    const child = spawn(program, { env: { SSL_CERT_FILE }, stdio: ["pipe", "pipe", "ignore"] });
    const results = createInterface(child.stdout)[Symbol.asyncIterator]();
    go = async (url) => {
      child.stdin.write(`${url}\n`);
      return (await results.next()).value;
    };
    return () => {
      child.kill();
      rmSync(folder, { recursive: true, force: true });
    };
  }, 180_000);

  for (const [name, bytes, result, inGo = result] of oddReplies) {
    test(`a reply with ${name}`, async () => {
      const { resultOf } = await scriptedTarget();
      expect([await resultOf(ours(), bytes), await resultOf(go, bytes)]).toEqual([result, inGo]);
    });
  }

  for (const [name, frames, result, inGo = result] of oddHttp2Replies) {
    test(`an HTTP/2 reply with ${name}`, async () => {
      const { url } = await rawHttp2Target(certificate, (socket, id) => socket.end(frames(id)));
      expect([await ours()(url), await go(url)]).toEqual([result, inGo]);
    });
  }

  test.each(http2RepliesThatNeedHttp1)("a target with both protocols and %s", async (_, frames) => {
    const { url } = await rawHttp2Target(certificate, (socket, id) => socket.write(frames(id)), OK);
    expect([await ours()(url), await go(url)]).toEqual(["200 2", "200 2"]);
  });

  test.each([
    ["sentForUrl", oddUrls, urlExceptions],
    ["sentForLocation", oddLocations, locationExceptions],
  ])("the tabled request targets (%s)", async (method, alike, exceptions) => {
    const sentFor = (await scriptedTarget())[method];
    for (const [given, sent, inGo] of [...alike.map((row) => [...row, row[1]]), ...exceptions]) {
      expect([await sentFor(ours(), given), await sentFor(go, given)], given).toEqual([sent, inGo]);
    }
  });

  test("whole requests differ only in the user agent", async () => {
    const { play, port } = await scriptedTarget();
    async function headsOf(client: Client) {
      const replies = [redirectTo("b?c"), redirectTo(utf8(`//bücher.test:${port}/d`))];
      const { heads } = await play(client, `http://u:p%40@A.test:${port}/a?q`, replies);
      return heads.map((head) => head.replace(/User-Agent: .*/, ""));
    }
    const heads = await headsOf(ours());
    expect(heads).toHaveLength(3);
    expect(heads).toEqual(await headsOf(go));
  });

  /** Wherever Go gets a result, ours is the same. Go must get one for a fair share of the inputs. */
  async function compare(inputs: fc.Arbitrary<string>, outcomeOf, numRuns: number) {
    const client = ours();
    let compared = 0;
    const property = fc.asyncProperty(inputs, async (input) => {
      const [outcome, inGo] = [await outcomeOf(client, input), await outcomeOf(go, input)];
      // Status 0 is a listed exception.
      if (inGo === undefined || inGo === "fails" || inGo.startsWith("0 ")) return;
      compared += 1;
      expect(outcome).toBe(inGo);
    });
    await fc.assert(property, { seed: SEED, numRuns });
    expect(compared).toBeGreaterThan(numRuns / 4);
  }

  test("varied replies get the same status and length", async () => {
    await compare(variedReplies, (await scriptedTarget()).resultOf, 3000);
  });

  const pieces = [
    ..."///..?#a!\"$&'()*+,:;<=>@[\\]^_`{|}~ü ",
    "..",
    "%2f",
    "%2E",
    "%41",
    "%ff",
    "%",
  ];
  // A space is a listed exception in a query and at the end.
  const rest = fc
    .string({ unit: fc.constantFrom(...pieces, "/../", "/./"), maxLength: 8 })
    .filter((text) => !/\?.* | $/.test(text));

  test("varied URLs get the same request line", async () => {
    await compare(
      rest.map((text) => `/${text}`),
      (await scriptedTarget()).sentForUrl,
      1000,
    );
  });

  test("varied Locations get the same request line", async () => {
    const locations = fc
      .tuple(fc.constantFrom("", "", "/", "//HOST/", "http://HOST/"), rest)
      .map((parts) => utf8(parts.join("")))
      // None may name a host other than the test's own.
      .filter((location) => !/^ *\/\/(?!HOST\/|\/|$)/.test(location));
    await compare(locations, (await scriptedTarget()).sentForLocation, 1500);
  });
});
