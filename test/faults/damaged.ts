import fc from "fast-check";

/** Valid bytes with some flipped, cut off or added. */
export const damaged = (valid: fc.Arbitrary<Uint8Array>) =>
  fc
    .tuple(
      valid,
      fc.array(fc.tuple(fc.nat(), fc.nat(3), fc.uint8Array({ maxLength: 4 })), { maxLength: 3 }),
    )
    .map(([bytes, edits]) =>
      edits.reduce((sofar, [seed, cut, added]) => {
        const at = seed % (sofar.length + 1);
        return Buffer.concat([sofar.subarray(0, at), added, sofar.subarray(at + cut)]);
      }, Buffer.from(bytes)),
    );
