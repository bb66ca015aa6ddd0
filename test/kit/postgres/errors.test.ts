import { expect, test } from "vitest";
import { asStatementError } from "../../../src/kit/postgres/errors.js";

test("a refusal is recognised when another copy of pg made it", () => {
  const failure = (fields: object) => Object.assign(new Error("failed"), fields);
  const duplicate = failure({ severity: "ERROR", code: "23505" });
  expect(asStatementError(duplicate)).toBe(duplicate);
  expect(asStatementError(failure({ severity: "FATAL", code: "57P01" }))).toBeUndefined();
  expect(asStatementError(failure({ code: "EPIPE" }))).toBeUndefined();
});
