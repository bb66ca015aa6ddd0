import { expect, test } from "vitest";
import { repeatRuleOf } from "../../../src/kit/remote/repeatable.js";
import { compileProto } from "../../support/protos.js";

test("a request_id makes a write repeatable, unless it names the resource in the path", () => {
  const { method } = compileProto(`
    message Ask { string request_id = 1; }
    service Asks {
      rpc Make(Ask) returns (Ask) { option (google.api.http) = { post: "/v1/asks" body: "*" }; }
      rpc Pay(Ask) returns (Ask) { option (google.api.http) = { post: "/v1/asks/{request_id}:pay" }; }
    }`).getService("lab.v1.Asks");
  expect(repeatRuleOf(method.make)({ requestId: "a" })).toBe(true);
  expect(repeatRuleOf(method.make)({ requestId: "" })).toBe(false);
  expect(repeatRuleOf(method.pay)({ requestId: "a" })).toBe(false);
});
