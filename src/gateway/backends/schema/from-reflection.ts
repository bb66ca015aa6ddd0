import { createHash, randomUUID } from "node:crypto";
import {
  create,
  type DescMethod,
  fromBinary,
  type MessageInitShape,
  toBinary,
} from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import * as v1 from "../../../gen/grpc/reflection/v1/reflection_pb.js";
import * as v1alpha from "../../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import { RequestContext } from "../../../kit/core/context.js";
import { toDomainError } from "../../../kit/core/error-mapping.js";
import { canceled, deadlineExceeded } from "../../../kit/core/errors.js";
import type { Endpoint } from "../../../kit/remote/endpoint.js";
import { messagesOf, requireGrpc } from "../../../kit/remote/grpc-stream.js";
import { openStream } from "../../../kit/remote/open-stream.js";
import { grpc } from "../../../kit/remote/protocols.js";
import type { Replica } from "../../../kit/remote/replica.js";
import { pathOf } from "../../../kit/rpc/tier.js";
import { createCounter } from "./count.js";
import { BadSchema, checkLimit, decodeFile } from "./limits.js";
import { isInfrastructure, type RawSchema } from "./link.js";

type Question = MessageInitShape<typeof v1.ServerReflectionRequestSchema>["messageRequest"];
type Answer = v1.ServerReflectionResponse["messageResponse"];
type Ask = (questions: readonly Question[]) => AsyncIterable<Answer>;

const TIMEOUT_MS = 10_000;

/**
 * Asks a back end for the schema of the named services, or of all that it lists. All questions go
 * to one replica, the first that answers, since replicas differ during a release.
 */
export async function reflect(
  endpoint: Endpoint,
  named: readonly string[] | undefined,
  stopped: AbortSignal,
): Promise<RawSchema> {
  let failure: unknown;
  const replicas = endpoint.replicas.toSorted((one, other) => +other.isServing - +one.isServing);
  for (const replica of replicas) {
    stopped.throwIfAborted();
    try {
      return await reflectOn(replica, named, stopped);
    } catch (error) {
      if (error instanceof BadSchema) throw error;
      failure = error;
    }
  }
  throw failure;
}

async function reflectOn(
  replica: Replica,
  named: readonly string[] | undefined,
  stopped: AbortSignal,
): Promise<RawSchema> {
  const context = new RequestContext(randomUUID());
  const stop = (): void => context.cancel(canceled());
  const timer = setTimeout(() => context.cancel(deadlineExceeded()), TIMEOUT_MS);
  stopped.addEventListener("abort", stop);
  try {
    for (const { ServerReflection } of [v1, v1alpha]) {
      try {
        const method = ServerReflection.method.serverReflectionInfo;
        return await collect((questions) => ask(replica, method, questions, context), named);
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

/**
 * Sends the questions and reads one answer to each. Any further answers are ignored. The two
 * versions of reflection differ only in name, so v1's messages work for both.
 */
async function* ask(
  replica: Replica,
  method: DescMethod,
  questions: readonly Question[],
  context: RequestContext,
): AsyncIterable<Answer> {
  if (context.cancellation !== undefined) throw context.cancellation;
  const { ServerReflectionRequestSchema: input, ServerReflectionResponseSchema: output } = v1;
  const frames = questions.map((messageRequest) =>
    grpc.bodyOf(toBinary(input, create(input, { messageRequest }))),
  );
  const headers = grpc.headersOf(pathOf(method), undefined);
  const call = { headers, context, deadline: undefined };
  const reply = requireGrpc(await openStream(replica, call, Buffer.concat(frames)));
  if (reply instanceof Error) throw reply;
  let left = questions.length;
  for await (const bytes of messagesOf(reply)) {
    if (left-- === 0) return;
    createCounter()(output, bytes);
    yield fromBinary(output, bytes).messageResponse;
  }
  if (left > 0) throw new Error("reflection ended before its last answer");
}

async function listServices(askFor: Ask): Promise<string[]> {
  let names: string[] = [];
  for await (const answer of askFor([{ case: "listServices", value: "*" }]))
    if (answer.case === "listServicesResponse")
      names = answer.value.service.map(({ name }) => name);
  return names.filter((name) => !isInfrastructure(name)).sort();
}

async function collect(askFor: Ask, named: readonly string[] | undefined): Promise<RawSchema> {
  const serviceNames = named ?? (await listServices(askFor));
  checkLimit("services", serviceNames.length);

  const files = new Map<string, Uint8Array>();
  const wanted = new Set<string>();
  // Each answer may repeat the imports of the one before.
  const seen = new Set<string>();
  const count = createCounter();
  let size = 0;
  let questions = serviceNames.map((value): Question => ({ case: "fileContainingSymbol", value }));
  while (questions.length > 0) {
    const asked = new Set(wanted);
    for await (const answer of askFor(questions)) {
      if (answer.case !== "fileDescriptorResponse") continue;
      for (const bytes of answer.value.fileDescriptorProto) {
        const digest = createHash("sha256").update(bytes).digest("base64");
        if (seen.has(digest)) continue;
        size += bytes.length;
        checkLimit("bytes", size);
        checkLimit("files", seen.add(digest).size);
        count(FileDescriptorProtoSchema, bytes);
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
  return {
    serviceNames,
    areNamesListed: named === undefined,
    files: names.map((name) => files.get(name) as Uint8Array),
  };
}
