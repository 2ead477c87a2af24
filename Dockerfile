FROM rust:1.100-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package glhook
# The whole image: the binary, the libraries that it links, and the CA roots. The loader needs its cache to find a
# library outside the usual folders, such as that of a newer GCC.
RUN mkdir /image && cp target/release/glhook /image/ \
 && ldd /image/glhook | grep -o '/[^ ]*' | xargs cp --parents --dereference -t /image \
    /etc/ld.so.cache /etc/ssl/certs/ca-certificates.crt

FROM scratch
COPY --from=build /image /
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/glhook"]
CMD ["run"]
