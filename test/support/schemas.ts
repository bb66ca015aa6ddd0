const schemaOf = (name: string) => ({
  name,
  folder: new URL(`../../migrations/${name}`, import.meta.url),
});

export const schemas = {
  user: schemaOf("user"),
  caller: schemaOf("caller"),
  gateway: schemaOf("gateway"),
};
