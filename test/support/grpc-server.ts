import { once } from "node:events";
import http2 from "node:http2";
import type { AddressInfo } from "node:net";
import type { TLSSocket } from "node:tls";
import { type DescService, toBinary } from "@bufbuild/protobuf";
import { type FileDescriptorProto, FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { onTestFinished } from "vitest";
import * as v1 from "../../src/gen/grpc/reflection/v1/reflection_pb.js";
import * as v1alpha from "../../src/gen/grpc/reflection/v1alpha/reflection_pb.js";
import { Health } from "../../src/gen/health/v1/health_pb.js";
import { withImports } from "../../src/kit/core/descriptors.js";

interface Call {
  url: string;
  headers: http2.IncomingHttpHeaders;
  /** From the client's certificate. */
  clientName: string | undefined;
}

export interface GrpcServerOptions {
  host?: string;
  port?: number;
  tls?: http2.SecureServerOptions;
  reflection?: "v1" | "v1alpha" | "none";
  /** What reflection hands out in place of the service's own files. The first declares it. */
  files?: FileDescriptorProto[];
  /** The services that reflection lists. By default, only the one that is served. */
  listed?: string[];
}

/** A server that speaks only gRPC and has nothing of the kit. It lasts until the test ends. */
export async function startGrpcServer(
  service: DescService,
  api: object,
  {
    host = "127.0.0.1",
    port = 0,
    tls,
    reflection = "v1",
    files,
    listed = [service.typeName],
  }: GrpcServerOptions = {},
) {
  const described = files ?? withImports([service.file]).map(({ proto }) => proto);
  function answer({ case: kind, value }) {
    if (kind === "listServices")
      return { case: "listServicesResponse", value: { service: listed.map((name) => ({ name })) } };
    const file = described.find(({ name }) => kind !== "fileByFilename" || name === value);
    if (file === undefined) return { case: "errorResponse", value: { errorCode: 5 } };
    const fileDescriptorProto = [toBinary(FileDescriptorProtoSchema, file)];
    return { case: "fileDescriptorResponse", value: { fileDescriptorProto } };
  }
  async function* serverReflectionInfo(requests) {
    for await (const { messageRequest } of requests)
      yield { messageResponse: answer(messageRequest) };
  }

  const state = { isServing: true, calls: [] as Call[] };
  const handler = connectNodeAdapter({
    connect: false,
    grpcWeb: false,
    routes(router) {
      router.service(service, api);
      router.service(Health, {
        check: () => ({ status: state.isServing ? 1 : 2 }),
      });
      if (reflection !== "none")
        router.service({ v1, v1alpha }[reflection].ServerReflection, { serverReflectionInfo });
    },
    fallback: (_request, response) =>
      response.writeHead(200, { "content-type": "application/grpc", "grpc-status": "12" }).end(),
  });
  const server = tls ? http2.createSecureServer(tls) : http2.createServer();
  const sessions = new Set<http2.Http2Session>();
  server.on("session", (session) => sessions.add(session.on("error", () => {})));
  server.on("request", (request, response) => {
    const { url, headers, socket } = request;
    const clientName = tls && (socket as TLSSocket).getPeerCertificate().subject?.CN;
    if (url.includes(service.typeName)) state.calls.push({ url, headers, clientName });
    handler(request, response);
  });
  await once(server.listen(port, host), "listening");

  async function kill() {
    const closed = new Promise((resolve) => server.close(resolve));
    for (const session of sessions) session.destroy();
    await closed;
  }
  onTestFinished(kill);
  const bound = (server.address() as AddressInfo).port;
  const url = `${tls ? "https" : "http"}://${host}:${bound}`;
  return Object.assign(state, { url, port: bound, sessions, kill });
}
