version: v2
plugins:
  - local: protoc-gen-es
    out: src/gen
    opt:
      - target=ts
      - import_extension=js
inputs:
  - directory: proto
  # The standard protos come from the npm packages that ship them.
  - directory: node_modules/grpc-health-check/proto
  - directory: node_modules/@grpc/reflection/build/proto
    paths:
      - node_modules/@grpc/reflection/build/proto/grpc
  - directory: node_modules/google-proto-files
    paths:
      - node_modules/google-proto-files/google/rpc/error_details.proto
