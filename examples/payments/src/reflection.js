import { createFileRegistry, fromBinary, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { status } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { fileOf } from "./descriptors.js";

/**
 * Serves reflection from a descriptor set. The server in `@grpc/reflection` would drop the
 * `google.api.http` options, which the gateway makes its routes from, so only its proto is used.
 */
export function addReflection(server, descriptorSet) {
  const registry = createFileRegistry(fromBinary(FileDescriptorSetSchema, descriptorSet));
  const services = [...registry].filter(({ kind }) => kind === "service");

  function answer({ listServices, fileByFilename, fileContainingSymbol = "" }) {
    if (listServices !== undefined)
      return { listServicesResponse: { service: services.map((one) => ({ name: one.typeName })) } };
    // A method is found through its service.
    const symbol =
      registry.get(fileContainingSymbol) ??
      registry.get(fileContainingSymbol.replace(/\.\w+$/, ""));
    const file = symbol?.file ?? registry.getFile(fileByFilename);
    if (file === undefined)
      return { errorResponse: { errorCode: status.NOT_FOUND, errorMessage: "not found" } };
    const fileDescriptorProto = [toBinary(FileDescriptorProtoSchema, file.proto)];
    return { fileDescriptorResponse: { fileDescriptorProto } };
  }

  const proto = loadSync(
    fileOf("@grpc/reflection", "build/proto/grpc/reflection/v1/reflection.proto"),
  );
  server.addService(proto["grpc.reflection.v1.ServerReflection"], {
    serverReflectionInfo(call) {
      call.on("data", (request) => call.write({ originalRequest: request, ...answer(request) }));
      call.on("end", () => call.end());
    },
  });
}
