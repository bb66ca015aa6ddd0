// Writes the third-party protos that a project may import, for `twotier generate` to find offline.
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { FieldDescriptorProto_Label, FieldDescriptorProto_Type } from "@bufbuild/protobuf/wkt";
import { file_buf_validate_validate } from "@bufbuild/protovalidate/gen/buf/validate/validate_pb.js";

const GOOGLE = "node_modules/google-proto-files";
const GOOGLE_FOLDERS = ["api", "longrunning", "rpc", "rpc/context", "type"];
const VALIDATE_MODULE = "@bufbuild/protovalidate/gen/buf/validate/validate_pb.js";

export function writeThirdPartyProtos(folder) {
  const googleProtos = GOOGLE_FOLDERS.flatMap((name) =>
    fs.readdirSync(join(GOOGLE, "google", name)).map((file) => join("google", name, file)),
  ).filter((name) => name.endsWith(".proto"));
  // Both sources are under the Apache License 2.0, which must go with the files.
  for (const name of [...googleProtos, "LICENSE"])
    write(join(folder, name), fs.readFileSync(join(GOOGLE, name)));
  write(join(folder, "buf/validate/validate.proto"), validateProto());
}

function write(file, content) {
  fs.mkdirSync(dirname(file), { recursive: true });
  fs.writeFileSync(file, content);
}

/** No npm package has validate.proto, so it is printed from the descriptor that the validator uses. */
function validateProto() {
  const { proto, dependencies } = file_buf_validate_validate;
  const source = fs.readFileSync(new URL(import.meta.resolve(VALIDATE_MODULE)), "utf8");
  return [
    source.match(/^(\/\/.*\n)+/)[0],
    "// Printed from the descriptor in @bufbuild/protovalidate, without its comments and CEL options.",
    'syntax = "proto2";',
    `package ${proto.package};`,
    ...dependencies.map((file) => `import "${file.proto.name}";`),
    `option go_package = "${proto.options.goPackage}";`,
    `option java_package = "${proto.options.javaPackage}";`,
    `option java_multiple_files = ${proto.options.javaMultipleFiles};`,
    ...proto.extension.flatMap((field) => block(`extend ${field.extendee}`, [labelled(field)])),
    ...proto.enumType.flatMap(enumLines),
    ...proto.messageType.flatMap(messageLines),
    "",
  ].join("\n");
}

function messageLines(message) {
  const isInOneof = (field) => Object.hasOwn(field, "oneofIndex");
  const oneofLines = ({ name }, index) => {
    const members = message.field.filter((field) => isInOneof(field) && field.oneofIndex === index);
    return block(`oneof ${name}`, members.map(declared));
  };
  return block(`message ${message.name}`, [
    ...message.field.filter((field) => !isInOneof(field)).map(labelled),
    ...message.oneofDecl.flatMap(oneofLines),
    ...message.extensionRange.map(({ start, end }) => `extensions ${start} to ${end - 1};`),
    ...message.enumType.flatMap(enumLines),
    ...message.nestedType.flatMap(messageLines),
  ]);
}

function enumLines({ name, value }) {
  return block(
    `enum ${name}`,
    value.map((one) => `${one.name} = ${one.number};`),
  );
}

function declared({ name, number, type, typeName }) {
  return `${typeName || FieldDescriptorProto_Type[type].toLowerCase()} ${name} = ${number};`;
}

function labelled(field) {
  return `${FieldDescriptorProto_Label[field.label].toLowerCase()} ${declared(field)}`;
}

function block(head, lines) {
  return [`${head} {`, ...lines.map((line) => `  ${line}`), "}"];
}
