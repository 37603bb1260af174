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
      <description>Automatic takes the plan's, or else fluid.</description>
      <longflag>method</longflag>
      <default>automatic</default>
      <element>automatic</element>
      <element>fluid</element>
      <element>beltrami</element>
      <element>bspline</element>
      <element>spring</element>
      <element>rigid</element>
      <element>similarity</element>
      <element>affine</element>
    </string-enumeration>
    <string-enumeration>
      <name>metric</name>
      <label>Metric</label>
      <description>Automatic chooses it from the volumes.</description>
      <longflag>metric</longflag>
      <default>automatic</default>
      <element>automatic</element>
      <element>ssd</element>
      <element>ncc</element>
      <element>lncc</element>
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
    <label>Steering</label>
    <description>What you know about the pair. All of it is optional.</description>
    <double>
      <name>stiffness</name>
      <label>Stiffness</label>
      <description>From 0, the loosest, to 1. -1 leaves it to the plan or the method.</description>
      <longflag>stiffness</longflag>
      <default>-1</default>
    </double>
    <image type="label">
      <name>fixed_mask</name>
      <label>Fixed mask</label>
      <description>Only its nonzero voxels are compared.</description>
      <longflag>fixed_mask</longflag>
      <channel>input</channel>
    </image>
    <image type="label">
      <name>moving_mask</name>
      <label>Moving mask</label>
      <description>The same, on the moving grid.</description>
      <longflag>moving_mask</longflag>
      <channel>input</channel>
    </image>
    <image type="label">
      <name>fixed_labels</name>
      <label>Fixed labels</label>
      <description>The labels that both volumes have guide the map.</description>
      <longflag>fixed_labels</longflag>
      <channel>input</channel>
    </image>
    <image type="label">
      <name>moving_labels</name>
      <label>Moving labels</label>
      <description>The same labels, on the moving grid.</description>
      <longflag>moving_labels</longflag>
      <channel>input</channel>
    </image>
    <pointfile fileExtensions=".mrk.json" coordinateSystem="lps" multiple="true">
      <name>fixed_landmarks</name>
      <label>Fixed landmarks</label>
      <description>Points in the fixed volume.</description>
      <longflag>fixed_landmarks</longflag>
      <channel>input</channel>
    </pointfile>
    <pointfile fileExtensions=".mrk.json" coordinateSystem="lps" multiple="true">
      <name>moving_landmarks</name>
      <label>Moving landmarks</label>
      <description>Their partners, in the same order.</description>
      <longflag>moving_landmarks</longflag>
      <channel>input</channel>
    </pointfile>
    <double>
      <name>landmark_weight</name>
      <label>Landmark weight</label>
      <description>How hard they pull.</description>
      <longflag>landmark_weight</longflag>
      <default>300</default>
    </double>
    <image type="label">
      <name>rigid_mask</name>
      <label>Rigid mask</label>
      <description>On the fixed grid. Each part that it marks only turns and shifts.</description>
      <longflag>rigid_mask</longflag>
      <channel>input</channel>
    </image>
    <file fileExtensions=".json">
      <name>plan</name>
      <label>Plan</label>
      <description>An earlier run's JSON report. Settings at their defaults follow it.</description>
      <longflag>plan</longflag>
      <channel>input</channel>
    </file>
  </parameters>
  <parameters>
    <label>Change</label>
    <description>Measure the change in volume from the fixed volume to the moving one.</description>
    <boolean>
      <name>longitudinal</name>
      <label>Two visits of one subject</label>
      <description>Treat both volumes alike. Labels then guide nothing.</description>
      <longflag>longitudinal</longflag>
      <default>false</default>
    </boolean>
    <image>
      <name>log_jacobian</name>
      <label>Log J</label>
      <description>The natural log of J, on the fixed grid.</description>
      <longflag>log_jacobian</longflag>
      <channel>output</channel>
    </image>
    <table fileExtensions=".csv">
      <name>change_table</name>
      <label>Table of change</label>
      <description>Each fixed label's change in percent.</description>
      <longflag>change_table</longflag>
      <channel>output</channel>
    </table>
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
    <string>
      <name>misses</name>
      <label>Landmark misses</label>
      <description>How far each pair ends apart, in millimetres.</description>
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
