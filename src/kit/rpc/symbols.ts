import type { DescEnum, DescFile, DescMessage } from "@bufbuild/protobuf";
import { nestedTypes } from "@bufbuild/protobuf/reflect";

/** The full name of everything that a file declares. */
export function symbolsOf(file: DescFile): string[] {
  return [...nestedTypes(file)].flatMap((type) => {
    const within = ({ name }: { name: string }): string => `${type.typeName}.${name}`;
    switch (type.kind) {
      case "service":
        return [type.typeName, ...type.methods.map(within)];
      case "message":
        return [type.typeName, ...membersOf(type).map(within)];
      case "enum":
        return [type.typeName, ...type.values.map(within), ...valuesBeside(type)];
      default:
        return [type.typeName];
    }
  });
}

/** Read from the raw descriptor, which also has the entry types of maps. */
function membersOf({ proto }: DescMessage): { name: string }[] {
  return [...proto.field, ...proto.oneofDecl, ...proto.nestedType];
}

/** As in C++, an enum's values are named beside it: `shop.v1.PAID`. Tools ask in both ways. */
function valuesBeside({ typeName, name, values }: DescEnum): string[] {
  return values.map((value) => typeName.slice(0, -name.length) + value.name);
}
