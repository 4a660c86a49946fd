# Installs and enrols the agent on Debian and Ubuntu. Run it again to upgrade.
#
#   export EXECPROOF_JOIN_TOKEN=$(execproof token create --environment production)
#   ansible-playbook -i inventory -e package=$PWD/dist/execproof-agent_0.1.0-1_amd64.deb ansible.yaml
- name: Run the execproof agent
  hosts: all
  become: true
  tasks:
    - name: Copy the package
      ansible.builtin.copy: {src: "{{ package }}", dest: /var/cache/execproof-agent.deb, mode: "0644"}
    - name: Install it
      ansible.builtin.apt: {deb: /var/cache/execproof-agent.deb}
    - name: Keep it running
      ansible.builtin.service: {name: execproof-agent, state: started, enabled: true}
    - name: See if it has enrolled
      ansible.builtin.stat: {path: /var/lib/execproof-agent/identity.json}
      register: identity
    - name: Hand it a token
      ansible.builtin.copy:
        content: "{{ lookup('ansible.builtin.env', 'EXECPROOF_JOIN_TOKEN') }}"
        dest: /var/lib/execproof-agent/join-token
        mode: "0600"
      no_log: true
      when: not identity.stat.exists
    - name: Wait until it has enrolled
      ansible.builtin.wait_for: {path: /var/lib/execproof-agent/identity.json, timeout: 60}
