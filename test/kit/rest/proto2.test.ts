import { describe, expect, test } from "vitest";
import { compileProto } from "../../support/protos.js";
import { runLab } from "./lab.js";

const service = compileProto(
  `message Part {
    required string id = 1; optional Part inner = 2; repeated Part list = 3; map<string, Part> named = 4;
  }
  service LabService {
    rpc Echo(Part) returns (Part) {
      option (google.api.http) = {
        post: "/v1/parts" body: "*" additional_bindings { post: "/v1/parts/{id}" body: "*" }
      };
    }
  }`,
  "proto2",
).getService("lab.v1.LabService");
const lab = runLab(service, () => ({ echo: async (part) => part }));

describe.each(["service", "gateway"])("at the %s, a required field", (port) => {
  test.each([
    [{}, "id"],
    [{ id: null }, "id"],
    [{ id: "", inner: { id: "", list: [{ id: "" }, {}] } }, "inner.list[1].id"],
    [{ id: "", named: { a: {} } }, 'named["a"].id'],
  ])("that %j lacks is a 400", async (body, field) => {
    expect(await lab.send(port, "/v1/parts", { body })).toMatchObject({
      status: 400,
      json: { details: [{ field, message: "is required" }] },
    });
  });

  test("may come from the path", async () => {
    expect((await lab.send(port, "/v1/parts/a", { body: {} })).json.id).toBe("a");
  });
});
