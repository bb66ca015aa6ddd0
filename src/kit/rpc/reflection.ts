import {
  type DescExtension,
  type DescFile,
  type DescService,
  type MessageInitShape,
  toBinary,
} from "@bufbuild/protobuf";
import { nestedTypes } from "@bufbuild/protobuf/reflect";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import { file_google_rpc_error_details } from "../../gen/google/rpc/error_details_pb.js";
import * as v1 from "../../gen/grpc/reflection/v1/reflection_pb.js";
import * as v1alpha from "../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import type { RequestContext } from "../core/context.js";
import { withImports } from "../core/descriptors.js";
import { symbolsOf } from "./symbols.js";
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
      try {
        for await (const { host, messageRequest } of requests) {
          yield {
            validHost: host,
            originalRequest: { host, messageRequest },
            messageResponse: answer(messageRequest),
          };
        }
      } catch (error) {
        // Tools keep this stream open. At a shutdown every request on it has been answered, so it
        // ends without an error.
        if (context.cancellation === undefined) throw error;
      }
    },
  };
  return reflectionServices.map((service) => ({ service, api }));
}

function createAnswerer(services: readonly DescService[]): (question: Question) => Answer {
  // The error details are here so that a client can print them.
  const files = withImports([...services.map(({ file }) => file), file_google_rpc_error_details]);
  // Two back ends of a gateway may declare the same name. The first one wins.
  const symbols = new Map(
    files.toReversed().flatMap((file) => symbolsOf(file).map((symbol) => [symbol, file] as const)),
  );
  const extensions = files
    .flatMap((file) => [...nestedTypes(file)])
    .filter((type) => type.kind === "extension");
  const extensionsOf = (typeName: string): DescExtension[] =>
    extensions.filter(({ extendee }) => extendee.typeName === typeName);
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
      case "fileContainingSymbol":
        return fileAnswer(symbols.get(question.value.replace(/^\./, "")));
      case "fileContainingExtension": {
        const { containingType, extensionNumber } = question.value;
        const found = extensionsOf(containingType).find(({ number }) => number === extensionNumber);
        return fileAnswer(found?.file);
      }
      case "allExtensionNumbersOfType": {
        if (!symbols.has(question.value)) return notFound;
        const extensionNumber = extensionsOf(question.value).map(({ number }) => number);
        const value = { baseTypeName: question.value, extensionNumber };
        return { case: "allExtensionNumbersResponse", value };
      }
      default:
        return notFound;
    }
  };
}

const notFound: Answer = {
  case: "errorResponse",
  value: { errorCode: Code.NotFound, errorMessage: "not found" },
};
