import { createHash, randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import * as v1 from "../../../gen/grpc/reflection/v1/reflection_pb.js";
import * as v1alpha from "../../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import type { Client } from "../../../kit/core/api.js";
import { RequestContext } from "../../../kit/core/context.js";
import { toDomainError } from "../../../kit/core/error-mapping.js";
import { canceled, deadlineExceeded } from "../../../kit/core/errors.js";
import type { Balancer } from "../../../kit/remote/balancer.js";
import type { Endpoint } from "../../../kit/remote/endpoint.js";
import { grpc } from "../../../kit/remote/protocols.js";
import { createRemoteApi } from "../../../kit/remote/remote-api.js";
import type { Replica } from "../../../kit/remote/replica.js";
import { BadSchema, checkLimit, decodeFile } from "./limits.js";
import { isInfrastructure, type RawSchema } from "./link.js";

type Reflection = Client<typeof v1.ServerReflection>;
type Question = MessageInitShape<typeof v1.ServerReflectionRequestSchema>["messageRequest"];
type Answer = v1.ServerReflectionResponse["messageResponse"];

const TIMEOUT_MS = 10_000;

/**
 * Asks a back end for its schema. All questions go to one replica, the first that answers, since
 * replicas differ during a release.
 */
export async function reflect(endpoint: Endpoint, stopped: AbortSignal): Promise<RawSchema> {
  let failure: unknown;
  const replicas = endpoint.replicas.toSorted((one, other) => +other.isServing - +one.isServing);
  for (const replica of replicas) {
    stopped.throwIfAborted();
    try {
      return await reflectOn(replica, stopped);
    } catch (error) {
      if (error instanceof BadSchema) throw error;
      failure = error;
    }
  }
  throw failure;
}

async function reflectOn(replica: Replica, stopped: AbortSignal): Promise<RawSchema> {
  const context = new RequestContext(randomUUID());
  const stop = (): void => context.cancel(canceled());
  const timer = setTimeout(() => context.cancel(deadlineExceeded()), TIMEOUT_MS);
  stopped.addEventListener("abort", stop);
  const call: Balancer["call"] = (_policy, attempt) => attempt(replica);
  const options = { balancerOf: () => ({ call }), protocol: grpc, tracer: undefined };
  try {
    // The two versions differ in name only.
    for (const version of [v1, v1alpha as unknown as typeof v1]) {
      try {
        return await collect(createRemoteApi(version.ServerReflection, options), context);
      } catch (error) {
        const { code, reason, message } = toDomainError(error);
        if (reason === "REPLY_TOO_LARGE") throw new BadSchema(message);
        if (code !== "unimplemented" && code !== "not_found") throw error;
      }
    }
    throw new BadSchema("it has no reflection; turn that on, or list it as FILE=URL");
  } finally {
    clearTimeout(timer);
    stopped.removeEventListener("abort", stop);
  }
}

async function collect(reflection: Reflection, context: RequestContext): Promise<RawSchema> {
  /** Takes one answer to each question, so a server that talks on is not listened to. */
  async function* ask(questions: readonly Question[]): AsyncIterable<Answer> {
    if (context.cancellation !== undefined) throw context.cancellation;
    async function* requests(): AsyncIterable<{ messageRequest: Question }> {
      for (const messageRequest of questions) yield { messageRequest };
    }
    let left = questions.length;
    for await (const { messageResponse } of reflection.serverReflectionInfo(requests(), context)) {
      if (left-- === 0) return;
      yield messageResponse;
    }
    if (left > 0) throw new Error("reflection ended before its last answer");
  }

  let serviceNames: string[] = [];
  for await (const answer of ask([{ case: "listServices", value: "*" }])) {
    if (answer.case === "listServicesResponse")
      serviceNames = answer.value.service.map(({ name }) => name);
  }
  serviceNames = serviceNames.filter((name) => !isInfrastructure(name)).sort();
  checkLimit("services", serviceNames.length);

  const files = new Map<string, Uint8Array>();
  const wanted = new Set<string>();
  // Each answer may repeat the imports of the one before.
  const seen = new Set<string>();
  let size = 0;
  let questions = serviceNames.map((value): Question => ({ case: "fileContainingSymbol", value }));
  while (questions.length > 0) {
    const asked = new Set(wanted);
    for await (const answer of ask(questions)) {
      if (answer.case !== "fileDescriptorResponse") continue;
      for (const bytes of answer.value.fileDescriptorProto) {
        const digest = createHash("sha256").update(bytes).digest("base64");
        if (seen.has(digest)) continue;
        size += bytes.length;
        checkLimit("bytes", size);
        checkLimit("files", seen.add(digest).size);
        const { name, dependency } = decodeFile(bytes);
        files.set(name, Uint8Array.from(bytes));
        for (const imported of dependency) checkLimit("files", wanted.add(imported).size);
      }
    }
    questions = [...wanted]
      .filter((name) => !asked.has(name) && !files.has(name))
      .map((value) => ({ case: "fileByFilename", value }));
  }
  const names = [...files.keys()].sort();
  return { serviceNames, files: names.map((name) => files.get(name) as Uint8Array) };
}
