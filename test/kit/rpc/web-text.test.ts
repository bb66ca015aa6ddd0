import { Readable } from "node:stream";
import fc from "fast-check";
import { expect, test } from "vitest";
import { fromWebText, toWebText } from "../../../src/kit/rpc/web-text.js";

const decode = async (chunks: (Buffer | string)[]) =>
  Buffer.concat(
    await Readable.from(
      fromWebText(Readable.from(chunks.map((chunk) => Buffer.from(chunk)))),
    ).toArray(),
  );

test("a body decodes wherever it is padded and wherever it is cut", () =>
  fc.assert(
    fc.asyncProperty(fc.array(fc.uint8Array()), fc.array(fc.nat()), async (pieces, cuts) => {
      const text = Buffer.concat(pieces.map(toWebText));
      const ends = [0, ...cuts.map((cut) => cut % (text.length + 1)), text.length];
      ends.sort((one, other) => one - other);
      const chunks = ends.slice(1).map((end, index) => text.subarray(ends[index], end));
      expect(await decode(chunks)).toEqual(Buffer.concat(pieces));
    }),
    { seed: 7, numRuns: 200 },
  ));

test("line breaks and missing last padding are forgiven", async () => {
  expect(`${await decode(["YW\r\nJj", "ZA\n"])}`).toBe("abcd");
});

test.each(["YW*j", "Y", "YWJjZ", "Y===", "=WJj", "YW=j", "\0\0\0\0"])("%j is refused", (text) =>
  expect(decode([text])).rejects.toThrow("not base64"),
);
