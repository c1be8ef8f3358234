# An image of the command line, for `pgherald serve` and `pgherald bridge`. See "In Docker" in docs/cli.md.
# CI has no Docker engine, so this file has never been built. `npm run check:package` tests the same packing and install.
FROM node:24-slim AS pack
WORKDIR /source
COPY . .
RUN npm ci --include=dev && mkdir /packed && npm pack --pack-destination /packed

FROM node:24-slim
RUN --mount=from=pack,source=/packed,target=/packed npm install --global /packed/*.tgz && npm cache clean --force
USER node
WORKDIR /home/node
EXPOSE 8787
# No shell stands in between, so `docker stop` reaches the program, which tells its clients to resume elsewhere.
ENTRYPOINT ["pgherald"]
CMD ["serve", "--host", "0.0.0.0", "--lazy"]
