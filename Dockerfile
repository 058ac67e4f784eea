FROM node:22-slim AS build
WORKDIR /src
COPY . .
RUN npm run build && npm prune --omit=dev --ignore-scripts

FROM node:22-slim
WORKDIR /app
COPY --from=build /src/package.json ./
COPY --from=build /src/node_modules node_modules
COPY --from=build /src/dist dist
RUN install -d -o node -g node -m 700 /data
USER node
VOLUME /data
ENV BELFRY_PORT=3000 BELFRY_DB_FOLDER=/data
EXPOSE 3000
ENTRYPOINT ["node", "dist/cli/main.js"]
