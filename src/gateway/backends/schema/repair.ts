import { protoCamelCase } from "@bufbuild/protobuf/reflect";
import {
  type DescriptorProto,
  FieldDescriptorProto_Type as FieldType,
  type FileDescriptorProto,
} from "@bufbuild/protobuf/wkt";
import { messagesIn } from "./limits.js";

interface Declared {
  readonly file: FileDescriptorProto;
  readonly type: FieldType;
}

/**
 * Completes descriptors that protoc did not make, in place. Those of Node's `@grpc/proto-loader`,
 * for one, have relative type names, no imports and no JSON names.
 */
export function repair(files: readonly FileDescriptorProto[]): void {
  const declared = new Map<string, Declared>();
  for (const file of files) {
    for (const [scope, holder] of scopesOf(file)) {
      if (holder !== file) declared.set(scope, { file, type: FieldType.MESSAGE });
      for (const { name } of holder.enumType)
        declared.set(`${scope}.${name}`, { file, type: FieldType.ENUM });
    }
  }

  for (const file of files) {
    const imports = new Set(file.dependency);
    /**
     * Resolves a name from the innermost scope outwards, as protoc does. If the name is not found,
     * the linker reports it later.
     */
    const resolve = (name: string, scope: string): string => {
      const fullName = name.startsWith(".") ? name : `${scope}.${name}`;
      const home = declared.get(fullName)?.file;
      if (home !== undefined && home !== file) imports.add(home.name);
      if (home !== undefined || fullName === name || scope === "") return fullName;
      return resolve(name, scope.slice(0, scope.lastIndexOf(".")));
    };
    for (const [scope, holder] of scopesOf(file)) {
      for (const field of [...holder.extension, ...("field" in holder ? holder.field : [])]) {
        field.jsonName ||= protoCamelCase(field.name);
        if (field.extendee !== "") field.extendee = resolve(field.extendee, scope);
        if (field.typeName === "" || field.type === FieldType.GROUP) continue;
        field.typeName = resolve(field.typeName, scope);
        field.type = declared.get(field.typeName)?.type ?? field.type;
      }
    }
    for (const method of file.service.flatMap((service) => service.method)) {
      method.inputType = resolve(method.inputType, packageScopeOf(file));
      method.outputType = resolve(method.outputType, packageScopeOf(file));
    }
    file.dependency = [...imports];
  }
}

/** A file and each message in it, with its full name. */
function* scopesOf(
  holder: FileDescriptorProto | DescriptorProto,
  scope: string = packageScopeOf(holder as FileDescriptorProto),
): Iterable<[scope: string, holder: FileDescriptorProto | DescriptorProto]> {
  yield [scope, holder];
  for (const message of messagesIn(holder)) yield* scopesOf(message, `${scope}.${message.name}`);
}

function packageScopeOf(file: FileDescriptorProto): string {
  return file.package === "" ? "" : `.${file.package}`;
}
