import { clone, create, createFileRegistry, type DescService } from "@bufbuild/protobuf";
import * as wkt from "@bufbuild/protobuf/wkt";
import { file_google_api_annotations } from "../../../gen/google/api/annotations_pb.js";
import { file_google_api_field_behavior } from "../../../gen/google/api/field_behavior_pb.js";
import { WELL_KNOWN_FILES, withImports } from "../../../kit/core/descriptors.js";
import { createCounter } from "./count.js";
import { BadSchema, checkDeclarations, checkLimit, decodeFile } from "./limits.js";
import { repair } from "./repair.js";

type File = wkt.FileDescriptorProto;

/** A back end's schema as it was read, before any check. */
export interface RawSchema {
  /** Encoded FileDescriptorProtos. */
  readonly files: readonly Uint8Array[];
  /** The services that it runs. A descriptor set does not say, so its entry may name them. */
  readonly serviceNames: readonly string[] | undefined;
  /** Whether reflection listed those names. If the operator named them, each must be described. */
  readonly areNamesListed?: boolean;
}

// These services describe a single server, so the gateway does not relay them.
const INFRASTRUCTURE = /^grpc\.(reflection|health|channelz)\./;

/** These files are used when a back end imports them and does not supply them. */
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

export interface LinkedService {
  readonly service: DescService;
  /** Whether a descriptor set only imports it, so that the back end may not really run it. */
  readonly isAssumed: boolean;
}

export interface Linked {
  readonly services: readonly LinkedService[];
  /** The names of the services that a descriptor set only imports, and that are not served. */
  readonly leftOut: readonly string[];
  /** The names of the services that reflection lists and has no descriptor for. */
  readonly undescribed: readonly string[];
}

/**
 * Links a schema's files and returns its services. It throws if the schema is too large or is
 * inconsistent.
 */
export function link({ files: encoded, serviceNames, areNamesListed }: RawSchema): Linked {
  const count = createCounter();
  for (const bytes of encoded) count(wkt.FileDescriptorProtoSchema, bytes);
  const files = new Map(encoded.map(decodeFile).map((file) => [file.name, file]));
  checkDeclarations([...files.values()]);
  for (const file of files.values()) {
    for (const name of file.dependency) {
      const standard = files.has(name) ? undefined : standardFiles.get(name);
      if (standard !== undefined) files.set(name, clone(wkt.FileDescriptorProtoSchema, standard));
    }
    // Go servers often cannot supply an import that only declares options, so missing imports are
    // dropped. If that leaves a type undefined, the registry throws.
    file.dependency = file.dependency.filter((name) => files.has(name));
    file.publicDependency = [];
    file.weakDependency = [];
  }
  repair([...files.values()]);

  const set = create(wkt.FileDescriptorSetSchema, { file: importsFirst(files) });
  const registry = createFileRegistry(set);
  const imported = new Set(set.file.flatMap(({ dependency }) => dependency));
  const names = new Set(serviceNames ?? servicesIn(ownFilesOf(set.file, imported)));
  checkLimit("services", names.size);
  if (names.size === 0) throw new BadSchema("it has no service");
  const services = [...names]
    .flatMap((name) => registry.getService(name) ?? [])
    .map((service) => ({
      service,
      isAssumed: serviceNames === undefined && imported.has(service.file.proto.name),
    }));
  const undescribed = [...names].filter((name) => registry.getService(name) === undefined);
  if (undescribed.length > 0 && (!areNamesListed || services.length === 0))
    throw new BadSchema(`it lists ${undescribed[0]} and does not describe it`);
  const unnamed = serviceNames === undefined ? servicesIn(set.file.filter(isNotGoogles)) : [];
  return { services, undescribed, leftOut: unnamed.filter((name) => !names.has(name)) };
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

/**
 * Returns the files whose services a descriptor set is meant to serve. Those are the packages of
 * the files that nothing imports. If they have no service, they only list other files, and all
 * files other than Google's count.
 */
function ownFilesOf(files: readonly File[], imported: ReadonlySet<string>): File[] {
  const roots = files.filter(({ name }) => !imported.has(name));
  const own = files.filter((file) => roots.some((root) => root.package === file.package));
  return servicesIn(own).length > 0 ? own : files.filter(isNotGoogles);
}

/** Many APIs import `google.longrunning.Operations` and the like for their messages alone. */
function isNotGoogles({ name }: File): boolean {
  return !name.startsWith("google/");
}

function servicesIn(files: readonly File[]): string[] {
  return files
    .flatMap((file) => file.service.map(({ name }) => `${file.package}.${name}`.replace(/^\./, "")))
    .filter((name) => !isInfrastructure(name));
}
