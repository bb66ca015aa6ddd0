import { once } from "node:events";
import { toJsonString } from "@bufbuild/protobuf";
import { Code, ConnectError } from "@connectrpc/connect";
import { DebugInfoSchema, HelpSchema } from "../../src/gen/google/rpc/error_details_pb.js";
import { defineService } from "../../src/kit/index.js";
import { compileProto } from "../support/protos.js";

const protos = compileProto(`
  message Nothing {}
  message Seen { string json = 1; }
  message Part {
    string id = 1 [(google.api.field_behavior) = OUTPUT_ONLY];
    string owner = 2 [(google.api.field_behavior) = OUTPUT_ONLY];
    string etag = 3 [(google.api.field_behavior) = OUTPUT_ONLY];
    string text = 4;
    repeated Part parts = 5;
    map<string, Part> named = 6;
  }
  message SaveRequest { Part part = 1; Part earlier = 2 [(google.api.field_behavior) = OUTPUT_ONLY]; }
  message FailRequest { int32 code = 1; }
  service WhoService {
    rpc Scoped(Nothing) returns (Seen) { option (google.api.http).get = "/v1/scoped"; }
    rpc SignedIn(Nothing) returns (Seen) {
      option (google.api.http).get = "/v1/signed-in";
      option (twotier.v1.rest).access = ACCESS_SIGNED_IN;
    }
    rpc Open(Nothing) returns (Seen) {
      option (google.api.http).get = "/v1/open";
      option (twotier.v1.rest).access = ACCESS_PUBLIC;
    }
    rpc Unrouted(Nothing) returns (Seen);
    rpc Twice(Nothing) returns (Seen) {
      option (google.api.http) = { get: "/v1/twice" additional_bindings { post: "/v1/twice" } };
    }
    rpc Follow(Nothing) returns (stream Seen) { option (google.api.http).get = "/v1/follow"; }
    rpc Save(SaveRequest) returns (Seen) {
      option (google.api.http) = { patch: "/v1/parts/{part.id}" body: "part" };
    }
    rpc SaveAll(stream Part) returns (Seen) {
      option (google.api.http) = { post: "/v1/parts" body: "*" };
    }
    rpc Fail(FailRequest) returns (Seen) { option (google.api.http).get = "/v1/fail"; }
  }`);

export const WhoService = protos.getService("lab.v1.WhoService");

export const seen = async (_request, { auth, principal }) => ({
  json: JSON.stringify({ principal, auth, isAdmin: auth?.hasScope("admin") }),
});

/** A service whose replies say what it was told about the caller, or what request it got. */
export const who = defineService({
  name: "who",
  service: WhoService,
  create: () => ({
    scoped: seen,
    signedIn: seen,
    open: seen,
    unrouted: seen,
    twice: seen,
    async *follow(request, context) {
      yield await seen(request, context);
      await once(context.signal, "abort");
    },
    save: async (request) => ({
      json: JSON.stringify({
        ...JSON.parse(toJsonString(WhoService.method.save.input, request)),
        unknownFields: request.$unknown?.length,
      }),
    }),
    async saveAll(parts) {
      const all = [];
      for await (const { owner, text } of parts) all.push({ owner, text });
      return { json: JSON.stringify(all) };
    },
    async fail({ code = Code.Internal }) {
      throw new ConnectError("SELECT secret", code, { "x-shard": "db-7" }, [
        { desc: DebugInfoSchema, value: { detail: "a stack" } },
        { desc: HelpSchema, value: { links: [{ description: "the manual" }] } },
      ]);
    },
  }),
});

/** What the service saw. */
export const seenIn = (reply: { json: string }) => JSON.parse(reply.json);
