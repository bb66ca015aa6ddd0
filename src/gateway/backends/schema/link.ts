import { clone, create, createFileRegistry, type DescService } from "@bufbuild/protobuf";
import * as wkt from "@bufbuild/protobuf/wkt";
import { file_google_api_annotations } from "../../../gen/google/api/annotations_pb.js";
import { file_google_api_field_behavior } from "../../../gen/google/api/field_behavior_pb.js";
import { WELL_KNOWN_FILES, withImports } from "../../../kit/core/descriptors.js";
import { BadSchema, checkDeclarations, checkLimit, decodeFile } from "./limits.js";
import { repair } from "./repair.js";

type File = wkt.FileDescriptorProto;

/** What a back end says of itself, not yet checked. */
export interface RawSchema {
  /** Encoded FileDescriptorProtos. */
  readonly files: readonly Uint8Array[];
  /** The services that it runs. Undefined for a descriptor set, which does not say. */
  readonly serviceNames: readonly string[] | undefined;
}

// They describe one server, and the gateway has its own.
const INFRASTRUCTURE = /^grpc\.(reflection|health|channelz)\./;

/** For a back end that imports these and does not hand them out. */
const standardFiles = new Map(
  withImports([
    file_google_api_annotations,
    file_google_api_field_behavior,
    ...WELL_KNOWN_FILES,
  ]).map(({ proto }) => [proto.name, proto]),
);

export function isInfrastructure(serviceName: string): boolean {
  return INFRASTRUCTURE.test(serviceName);
}

/** The services of a schema. It throws if the schema is too large, or does not hold together. */
export function link({ files: encoded, serviceNames }: RawSchema): DescService[] {
  const files = new Map(encoded.map(decodeFile).map((file) => [file.name, file]));
  checkDeclarations([...files.values()]);
  for (const file of files.values()) {
    for (const name of file.dependency) {
      const standard = files.has(name) ? undefined : standardFiles.get(name);
      if (standard !== undefined) files.set(name, clone(wkt.FileDescriptorProtoSchema, standard));
    }
    // Go programs often cannot hand out an import that only declares options. If a type is
    // missing too, the registry says so.
    file.dependency = file.dependency.filter((name) => files.has(name));
    file.publicDependency = [];
    file.weakDependency = [];
  }
  repair([...files.values()]);

  const set = create(wkt.FileDescriptorSetSchema, { file: importsFirst(files) });
  const registry = createFileRegistry(set);
  const names = serviceNames ?? ownServicesOf(set.file);
  const services = [...new Set(names)].filter((name) => !isInfrastructure(name));
  checkLimit("services", services.length);
  if (services.length === 0) throw new BadSchema("it has no service");
  return services.map((name) => {
    const service = registry.getService(name);
    if (service === undefined) throw new BadSchema(`it lists ${name} and does not describe it`);
    return service;
  });
}

function importsFirst(files: ReadonlyMap<string, File>): File[] {
  const ordered = new Set<File>();
  function add(file: File, importers: readonly string[]): void {
    if (ordered.has(file)) return;
    const chain = [...importers, file.name];
    if (importers.includes(file.name))
      throw new BadSchema(`its imports form a cycle: ${chain.join(" -> ")}`);
    for (const name of file.dependency) add(files.get(name) as File, chain);
    ordered.add(file);
  }
  for (const file of files.values()) add(file, []);
  return [...ordered];
}

/** All but those of Google's files that are only imported, such as `google.longrunning.Operations`. */
function ownServicesOf(files: readonly File[]): string[] {
  const imported = new Set(files.flatMap(({ dependency }) => dependency));
  return files
    .filter(({ name }) => !(name.startsWith("google/") && imported.has(name)))
    .flatMap((file) =>
      file.service.map(({ name }) => `${file.package}.${name}`.replace(/^\./, "")),
    );
}
