import { randomUUID } from "node:crypto";
import {
  create,
  createFileRegistry,
  type DescMethod,
  type DescService,
  fromBinary,
  toBinary,
} from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema, file_google_protobuf_empty } from "@bufbuild/protobuf/wkt";
import { operationOf, type UnaryOperation } from "../core/api.js";
import type { RequestContext } from "../core/context.js";
import { DomainError, invalidInput, StartupError } from "../core/errors.js";
import { textField } from "../rest/routes/fields.js";
import { rpcNameOf } from "../rest/routes/route.js";
import type { Payload } from "./store.js";

/** The task of every job for another service. A job for this service has its method's name. */
export const REMOTE_TASK = "(remote)";

const MAX_REQUEST_BYTES = 1024 * 1024;

/** Calls a method with a request in binary protobuf. */
export type JobTarget = (request: Uint8Array, context: RequestContext) => Promise<unknown>;

/** Returns the method and request for a job's payload. An empty `request_id` is filled in. */
export function encodeCall(
  method: DescMethod,
  request: object,
): Pick<Payload, "method" | "request" | "requestId"> {
  const name = rpcNameOf(method);
  if (method.methodKind !== "unary")
    throw new StartupError(`${name} cannot be a job, because it is a streaming method`);
  const requestId = randomUUID();
  const field = textField(method.input, "request_id");
  const given = request as Record<string, unknown>;
  const filled =
    field && !given[field.localName] ? { ...given, [field.localName]: requestId } : given;
  const bytes = toBinary(method.input, create(method.input, filled));
  if (bytes.length > MAX_REQUEST_BYTES) {
    const message = `the request of a job for ${name} has ${bytes.length} bytes; the limit is 1 MiB`;
    throw new DomainError("invalid_argument", "JOB_TOO_LARGE", message, { httpStatus: 413 });
  }
  return { method: name, request: Buffer.from(bytes).toString("base64"), requestId };
}

export function targetOf(api: object, method: DescMethod): JobTarget {
  const operation = operationOf<UnaryOperation>(api, method);
  const decode = (bytes: Uint8Array): object => {
    try {
      return fromBinary(method.input, bytes);
    } catch {
      throw invalidInput({ field: "request", message: `is not a ${method.input.typeName}` });
    }
  };
  return async (request, context) => operation(decode(request), context);
}

/**
 * Builds a descriptor for another service's method from its name alone. After a restart, the process
 * may not have the real descriptor of a stored job's method. The request type is Empty, so the
 * stored bytes are sent unchanged, as unknown fields.
 */
export function standInFor(fullName: string): DescMethod {
  const [typeName = "", name] = fullName.split("/");
  const dot = typeName.lastIndexOf(".");
  const empty = ".google.protobuf.Empty";
  const file = create(FileDescriptorProtoSchema, {
    name: "job.proto",
    syntax: "proto3",
    package: typeName.slice(0, Math.max(dot, 0)),
    dependency: [file_google_protobuf_empty.proto.name],
    service: [
      { name: typeName.slice(dot + 1), method: [{ name, inputType: empty, outputType: empty }] },
    ],
  });
  const registry = createFileRegistry(file, () => file_google_protobuf_empty);
  return (registry.getService(typeName) as DescService).methods[0] as DescMethod;
}
