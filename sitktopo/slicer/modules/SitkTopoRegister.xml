<?xml version="1.0" encoding="utf-8"?>
<executable>
  <category>Registration.sitktopo</category>
  <title>sitktopo register</title>
  <description>Register two volumes with a transform that is proved not to fold.</description>
  <license>Apache-2.0</license>
  <parameters>
    <label>Settings</label>
    <description>Inputs, outputs and bounds.</description>
    <image>
      <name>fixed</name>
      <label>Fixed volume</label>
      <description>It stays where it is.</description>
      <channel>input</channel>
      <index>0</index>
    </image>
    <image>
      <name>moving</name>
      <label>Moving volume</label>
      <description>It is laid over the fixed volume.</description>
      <channel>input</channel>
      <index>1</index>
    </image>
    <transform fileExtensions=".h5" type="nonlinear" reference="moving">
      <name>output</name>
      <label>Transform</label>
      <description>The certified result.</description>
      <channel>output</channel>
      <index>2</index>
    </transform>
    <string-enumeration>
      <name>method</name>
      <label>Method</label>
      <description>The solver.</description>
      <longflag>method</longflag>
      <default>fluid</default>
      <element>fluid</element>
      <element>spring</element>
      <element>bspline</element>
      <element>beltrami</element>
    </string-enumeration>
    <string-enumeration>
      <name>metric</name>
      <label>Metric</label>
      <description>Automatic chooses it from the volumes.</description>
      <longflag>metric</longflag>
      <default>automatic</default>
      <element>automatic</element>
      <element>lncc</element>
      <element>ssd</element>
      <element>ncc</element>
      <element>mi</element>
      <element>mind</element>
      <element>ngf</element>
    </string-enumeration>
    <double>
      <name>minimum</name>
      <label>Minimum Jacobian</label>
      <description>J must stay above this.</description>
      <longflag>min_jacobian</longflag>
      <default>0.01</default>
    </double>
    <double>
      <name>maximum</name>
      <label>Maximum Jacobian</label>
      <description>J must stay below this. 0 means no limit.</description>
      <longflag>max_jacobian</longflag>
      <default>0</default>
    </double>
  </parameters>
  <parameters>
    <label>Report</label>
    <description>The certificate.</description>
    <string>
      <name>verdict</name>
      <label>Verdict</label>
      <description>Certified, violated or undecided.</description>
      <channel>output</channel>
    </string>
    <string>
      <name>doubts</name>
      <label>Doubts</label>
      <description>Reasons to distrust the alignment, of which the certificate says nothing.</description>
      <channel>output</channel>
    </string>
    <string>
      <name>compared</name>
      <label>Metric used</label>
      <description>The one that was named or chosen.</description>
      <channel>output</channel>
    </string>
    <integer>
      <name>violating</name>
      <label>Violating cells</label>
      <description>Where J is out of bounds.</description>
      <channel>output</channel>
    </integer>
    <double>
      <name>least</name>
      <label>Least J</label>
      <description>Proved.</description>
      <channel>output</channel>
    </double>
    <double>
      <name>greatest</name>
      <label>Greatest J</label>
      <description>Proved.</description>
      <channel>output</channel>
    </double>
  </parameters>
</executable>
