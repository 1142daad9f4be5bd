// Container images, made of the guest's own files. Node and the application are mounted in.
import { mkdtempSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { sh } from './shell.js';

/** A tar file of these programs and the libraries that they link to, except for what is in /srv. */
export function packLayer(programs) {
  const libraries = sh(`ldd ${programs.join(' ')}`).match(/\/\S+(?= \()/g);
  const files = [...new Set([...programs, ...libraries])].filter(
    (file) => !file.startsWith('/srv'),
  );
  const folder = mkdtempSync('/run/image-');
  sh(
    `tar -chf ${folder}/layer.tar --hard-dereference -C / ${files.map((file) => `.${file}`).join(' ')}`,
  );
  return `${folder}/layer.tar`;
}

/** An archive as `docker save` writes it. */
export function packImage(tag, programs, command) {
  const layer = packLayer(programs);
  const folder = dirname(layer);
  const [digest] = sh(`sha256sum ${layer}`).split(' ');
  const config = {
    architecture: 'amd64',
    os: 'linux',
    config: { Env: ['PATH=/usr/local/bin:/usr/bin'], Cmd: command },
    rootfs: { type: 'layers', diff_ids: [`sha256:${digest}`] },
  };
  const manifest = [{ Config: 'config.json', RepoTags: [tag], Layers: ['layer.tar'] }];
  writeFileSync(`${folder}/config.json`, JSON.stringify(config));
  writeFileSync(`${folder}/manifest.json`, JSON.stringify(manifest));
  sh(`tar -cf ${folder}/image.tar -C ${folder} manifest.json config.json layer.tar`);
  return `${folder}/image.tar`;
}
