import {
  createRegistry,
  type DescFile,
  type DescService,
  type MessageInitShape,
  toBinary,
} from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import { file_google_rpc_error_details } from "../../gen/google/rpc/error_details_pb.js";
import * as v1 from "../../gen/grpc/reflection/v1/reflection_pb.js";
import * as v1alpha from "../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import type { RequestContext } from "../core/context.js";
import { withImports } from "../core/descriptors.js";
import type { RpcBinding } from "./tier.js";

type Question = v1.ServerReflectionRequest["messageRequest"];
type Answer = NonNullable<
  MessageInitShape<typeof v1.ServerReflectionResponseSchema>["messageResponse"]
>;

export const reflectionServices: readonly DescService[] = [
  v1.ServerReflection,
  v1alpha.ServerReflection,
];

/** Server reflection for these services. Its two versions differ in name only, so they share the code. */
export function reflectionBindings(described: readonly DescService[]): RpcBinding[] {
  const answer = createAnswerer([...described, ...reflectionServices]);
  const api = {
    async *serverReflectionInfo(
      requests: AsyncIterable<v1.ServerReflectionRequest>,
      context: RequestContext,
    ): AsyncIterable<object> {
      for await (const { host, messageRequest } of untilCancelled(requests, context)) {
        yield {
          validHost: host,
          originalRequest: { host, messageRequest },
          messageResponse: answer(messageRequest),
        };
      }
    },
  };
  return reflectionServices.map((service) => ({ service, api }));
}

function createAnswerer(services: readonly DescService[]): (question: Question) => Answer {
  // The error details are here so that a client can print them.
  const files = withImports([...services.map(({ file }) => file), file_google_rpc_error_details]);
  const registry = createRegistry(...files);
  const encode = ({ proto }: DescFile): Uint8Array => toBinary(FileDescriptorProtoSchema, proto);
  const fileAnswer = (file: DescFile | undefined): Answer =>
    file === undefined
      ? notFound
      : {
          case: "fileDescriptorResponse",
          value: { fileDescriptorProto: withImports([file]).map(encode) },
        };

  return (question) => {
    switch (question.case) {
      case "listServices":
        return {
          case: "listServicesResponse",
          value: { service: services.map(({ typeName }) => ({ name: typeName })) },
        };
      case "fileByFilename":
        return fileAnswer(files.find(({ proto }) => proto.name === question.value));
      case "fileContainingSymbol": {
        // Methods and fields are not in the registry; they are found through what holds them.
        const member = question.value.slice(question.value.lastIndexOf(".") + 1);
        const holder = registry.get(question.value.slice(0, -member.length - 1));
        const members =
          holder?.kind === "service"
            ? holder.methods
            : holder?.kind === "message"
              ? holder.fields
              : [];
        const isMember = members.some(({ name }) => name === member);
        return fileAnswer((isMember ? holder : registry.get(question.value))?.file);
      }
      case "allExtensionNumbersOfType":
        return registry.getMessage(question.value) === undefined
          ? notFound
          : { case: "allExtensionNumbersResponse", value: { baseTypeName: question.value } };
      default:
        return notFound;
    }
  };
}

const notFound: Answer = {
  case: "errorResponse",
  value: { errorCode: Code.NotFound, errorMessage: "not found" },
};

/** Ends when the request is cancelled, even while the client is silent. */
async function* untilCancelled<Item>(
  source: AsyncIterable<Item>,
  context: RequestContext,
): AsyncIterable<Item> {
  const iterator = source[Symbol.asyncIterator]();
  let stopWaiting = (): void => {};
  context.onCancel(() => stopWaiting());
  while (context.cancellation === undefined) {
    const next = await new Promise<IteratorResult<Item>>((resolve, reject) => {
      stopWaiting = () => resolve({ done: true, value: undefined });
      iterator.next().then(resolve, reject);
    });
    if (next.done) return;
    yield next.value;
  }
}
